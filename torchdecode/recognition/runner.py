"""Runs one search over checked scores: in batches or as a stream, with hotwords, and judged by any grammar."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import Lengths, ScoreBatch
from torchdecode.base.errors import ArgumentError, checked_count
from torchdecode.base.pool import Pool
from torchdecode.language.hotwords import Hotword
from torchdecode.recognition.batching import Batcher, Footprint
from torchdecode.recognition.streaming import Feed, Stream
from torchdecode.results.records import Transcript
from torchdecode.search.beam.tensor.room import search_bytes
from torchdecode.search.choice import new_search
from torchdecode.search.core.result import Request
from torchdecode.search.core.search import Search, StreamingSearch
from torchdecode.search.grammar_match import search_and_judge
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.hotwords import add_hotwords
from torchdecode.search.space.overlay import OverlayBuffer
from torchdecode.search.space.space import SearchSpace

ScoreItems = Callable[[list[int]], ScoreBatch]  # Scores the recordings of these numbers, as one batch.


class Runner:
    """The working part of a `Decoder`, which recognizers, jobs and training share with it."""

    def __init__(
        self, space: SearchSpace, options: SearchOptions, engine: str, frame_seconds: float, batch_size: int | None
    ) -> None:
        self.space = space
        self.options = options
        self.frame_seconds = frame_seconds
        self._engine = engine
        self._batcher = Batcher(batch_size)
        self._search_bytes = search_bytes(space.units, options.max_hypotheses)
        self.search = new_search(space, options, engine)
        self.boosters = Pool(self._new_booster)

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.space, self.options, self._engine, self.frame_seconds, self._batcher.size)

    def checked(self, scores: Tensor | NDArray[Any], lengths: Lengths | None) -> ScoreBatch:
        units = self.space.units
        batch = ScoreBatch.checked(scores, lengths, units.columns, units.advise_on_columns)
        batch.refuse_probabilities()
        return batch

    def check_request(self, hotwords: tuple[Hotword, ...], nbest: int) -> None:
        """Raise now what would otherwise be blamed on the first recording."""
        checked_count(nbest)
        if hotwords:
            with self.boosters.borrowed() as booster:
                booster.search_for(hotwords)

    def batch_size(self, device: torch.device) -> int:
        return self._batcher.full_size(device) if self.search.takes_batches(device) or device.type != "cpu" else 1

    def footprint(self, bytes_per_second: float) -> Footprint:
        """Add the search's memory to that of its scores."""
        fixed, per_frame = self._search_bytes
        return Footprint(fixed, bytes_per_second + per_frame / self.frame_seconds)

    def decode(self, batch: ScoreBatch, hotwords: tuple[Hotword, ...] = (), nbest: int = 1) -> list[Transcript]:
        seconds = [frames * self.frame_seconds for frames in batch.lengths]
        copied = batch.inputs.shape[2] * batch.inputs.itemsize / self.frame_seconds
        return self.score_and_decode(batch.select, seconds, batch.device, copied, hotwords, nbest)

    def score_and_decode(
        self,
        score: ScoreItems,
        seconds: list[float],
        device: torch.device,
        bytes_per_second: float,
        hotwords: tuple[Hotword, ...],
        nbest: int,
    ) -> list[Transcript]:
        """Decode recordings of these lengths, calling `score` for the ones that make up each batch.

        bytes_per_second: of the device's memory, that `score` takes.
        """
        request = Request(self.frame_seconds, checked_count(nbest))
        footprint = self.footprint(bytes_per_second)

        def run(search: Search) -> list[Transcript]:
            decode = partial(search_and_judge, search) if self.space.grammar else search.decode
            most = self.batch_size(device)
            return self._batcher.run(lambda items: decode(score(items), request), seconds, most, device, footprint)

        if not hotwords:
            return run(self.search)
        with self.boosters.borrowed() as booster:
            return run(booster.search_for(hotwords))

    def stream(self, feed: Feed, pause: float, hotwords: tuple[Hotword, ...], nbest: int) -> Stream:
        # Nothing says when a stream is abandoned, so it keeps its booster.
        search = self.boosters.take().search_for(hotwords) if hotwords else self.search
        if not isinstance(search, StreamingSearch):
            raise ArgumentError(f"only the beam search can stream, and this is the {self.options.SEARCH} search")
        return Stream(search, feed, Request(self.frame_seconds, checked_count(nbest)), pause)

    def _new_booster(self) -> "Booster":
        return Booster(self._search_under_hotwords, self.options.with_hotwords or self.options)

    @cached_property
    def _search_under_hotwords(self) -> Search:
        options = self.options.with_hotwords
        return new_search(self.space, options, self._engine) if options else self.search


class Booster:
    """Adds hotwords to a search, and remembers the latest. One call at a time may use it, since it has one buffer."""

    def __init__(self, plain: Search, options: SearchOptions) -> None:
        self._plain = plain
        self._options = options
        self._buffer = OverlayBuffer(plain.space.network)
        self._hotwords: tuple[Hotword, ...] = ()
        self._search = plain

    def search_for(self, hotwords: tuple[Hotword, ...]) -> Search:
        if hotwords != self._hotwords:
            space, overlay = add_hotwords(self._plain.space, self._options, hotwords, self._buffer)
            self._search = self._plain.with_overlay(space, overlay)
            self._hotwords = hotwords
        return self._search
