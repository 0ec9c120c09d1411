"""Decoding while the audio or the scores still arrive, with endpointing."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from torchdecode.acoustic.live import Floats, Scorer
from torchdecode.base.errors import ArgumentError
from torchdecode.base.script import join_words
from torchdecode.results.joining import Joiner
from torchdecode.results.records import Transcript, Update
from torchdecode.search import grammar_match
from torchdecode.search.core.result import Partial, Request
from torchdecode.search.core.search import StreamingSearch

# In seconds. An utterance's memory grows with it, so a long one ends at a short pause, and at last without any.
_LONG = 30.0
_PAUSE_WHEN_LONG = 0.15
_LONGEST = 60.0
_EMPTY = 1.5  # A stretch without words is dropped after this long.
_RETRY = 0.64  # While the scorer has not settled, the utterance is searched again this often.


class Feed(NamedTuple):
    """How a user's pieces become scores."""

    prepare: Callable[[Any], Floats]  # Checks a piece for the scorer. Given None, it returns what it has held back.
    scorer: Scorer
    stride: int | None = None  # The most frames that wait to be searched together.


class Stream:
    """Make one with `Recognizer.stream` or `Decoder.stream`. It is for one thread, but many can share a model."""

    def __init__(self, search: StreamingSearch, feed: Feed, request: Request, pause: float) -> None:
        if not (isinstance(pause, float | Real) and pause > 0):
            raise ArgumentError(f"pause must be a positive number of seconds, or inf, got {pause!r}")
        self._prepare, self._scorer, self._stride = feed
        self._space = search.space
        self._request = request
        self._pause = pause
        self._feeders = search.feeders
        self._feeder = search.feeders.take()
        self._start = 0  # The utterance's first frame.
        self._partial = Partial()
        self._is_finished = False
        self._begin()

    @torch.inference_mode()
    def feed(self, piece: Any) -> Update:
        """Take more samples (sample,), or scores (frame, column)."""
        self._refuse_if_finished()
        if piece is None:
            raise ArgumentError("a piece cannot be None; call finish at the end")
        ended = self._take(piece)
        words = self._partial.words
        stable = 0 if self._is_provisional or self._space.grammar else self._partial.stable
        return Update(stable=join_words(words[:stable]), guess=join_words(words[stable:]), ended=tuple(ended))

    @torch.inference_mode()
    def finish(self) -> Update:
        """End the input, and with it the last utterance."""
        self._refuse_if_finished()
        ended = self._take(None)
        for block in self._scorer.take(None):
            self._step(block)
        if self._is_provisional:
            self._search_again()
        ended += self._end_utterance(self._frames, had_words=bool(self._feeder.peek().words))
        self._is_finished = True
        self._feeders.give_back(self._feeder)
        return Update(stable="", guess="", ended=tuple(ended))

    def _refuse_if_finished(self) -> None:
        if self._is_finished:
            raise ArgumentError("this stream is finished; make another")

    def _begin(self) -> None:
        self._feeder.begin(self._stride)
        self._frames = 0
        self._quiet_frames = 0
        self._searched_again_at = 0
        self._best_scores: list[Floats] = []  # Each frame's, to judge a grammar's match by.
        self._is_provisional = not self._scorer.is_settled

    def _take(self, piece: Any) -> list[Transcript]:
        return [ended for block in self._scorer.take(self._prepare(piece)) for ended in self._advance(block)]

    def _step(self, scores: Floats) -> None:
        self._feeder.step(scores)
        self._frames += len(scores)
        if self._space.grammar:
            self._best_scores.append(grammar_match.best_scores(torch.from_numpy(scores), self._space).numpy())
        # A grammar's best path takes speech outside it for a pause, so there the scores must agree.
        if self._space.grammar or not self._space.units.MODELS_PAUSES:
            self._quiet_frames = self._space.units.count_quiet(scores, self._quiet_frames)
        else:
            self._quiet_frames += len(scores)

    def _search_again(self) -> None:
        self._begin()
        scores = self._scorer.again()
        for block in np.array_split(scores, len(scores) // (self._stride or 1) + 1):
            self._step(block)
        self._searched_again_at = self._frames

    def _advance(self, scores: Floats) -> list[Transcript]:
        """Search a block, and return the utterance that it ends, if any."""
        self._step(scores)
        if self._is_provisional and self._seconds(self._frames - self._searched_again_at) >= _RETRY:
            self._search_again()
        self._partial = self._feeder.peek()
        if not self._is_over():
            return []
        if self._is_provisional:
            self._search_again()

        had_words = bool(self._feeder.peek().words)
        carried = self._feeder.take_back()
        frames = self._frames - len(carried)
        ended = self._end_utterance(frames, had_words=True) if had_words else []
        self._scorer.end_utterance(len(carried), had_words=had_words)
        self._start += frames
        self._partial = Partial()
        self._begin()
        self._step(carried)
        return ended

    def _is_over(self) -> bool:
        if self._pause == math.inf:
            return False
        length = self._seconds(self._frames)
        quiet_frames = self._quiet_frames
        if self._space.units.MODELS_PAUSES:
            quiet_frames = min(quiet_frames, self._partial.pause_frames)
        if not self._partial.words:
            needed = _EMPTY
        elif length > _LONG:
            needed = _PAUSE_WHEN_LONG
        else:
            needed = self._pause
        return self._seconds(quiet_frames) >= needed or length > _LONGEST

    def _end_utterance(self, frames: int, *, had_words: bool) -> list[Transcript]:
        """Return its transcript, unless it held nothing. Speech outside a grammar counts as something."""
        found = self._feeder.end(self._request)
        if self._space.grammar:
            best = np.concatenate([np.empty(0, np.float32), *self._best_scores])
            found = grammar_match.judge(found, best, self._space)
        if not (found.text or (had_words and not found.matched)):
            return []
        joiner = Joiner(self._request.nbest)
        joiner.add(found, self._seconds(self._start))
        return [dataclasses.replace(joiner.transcript(), duration=self._seconds(self._start + frames))]

    def _seconds(self, frames: int) -> float:
        return round(frames * self._request.frame_seconds, 6)
