"""Aligns a stretch of scores to a known text or a part of one, exactly, and reads what its best path says."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.profile import TextFit
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.units import Units
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.columns import Extra
from torchdecode.search.forced.ctc import TokenGraph
from torchdecode.search.forced.hmm import SentenceGraph
from torchdecode.search.forced.text_graph import (
    NO_WORD,
    StateOwner,
    TextGraph,
    add_skips,
    add_unwritten,
    let_asides_go_unsaid,
)
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass

_STRICTNESS = 3.0  # How much more a detour costs where the text is said to be exact.


class ForcedPath(NamedTuple):
    """What each frame of the best path belongs to."""

    owners: list[StateOwner]
    columns: list[int]


def text_graph(units: Units, words: Sequence[SpokenWord]) -> TextGraph:
    if isinstance(units, Tokens):
        return TokenGraph(units, words)
    assert isinstance(units, Topology)
    return SentenceGraph(units, words)


def force_align(text: TextGraph, scores: ScoreBatch) -> ForcedPath | None:
    """Align one recording's scores. Return None if it is too short for the text."""
    forward = ForwardPass(Graphs.pad([text.graph]), scores, log_sum=False)
    if forward.score.item() == -math.inf:
        return None
    states = forward.best_path()[0, : scores.frames].tolist()
    return ForcedPath([text.owners[state] for state in states], [text.graph.labels[state] for state in states])


class PhoneFrames(NamedTuple):
    phone: str
    first: int
    end: int


class Placed(NamedTuple):
    """A word on the path."""

    number: int  # In the whole text.
    phones: list[PhoneFrames]
    shortfall: float  # Against each frame's best column: the mean for its own frames.
    gain: float  # Over the filler, in all.

    @property
    def first(self) -> int:
        return self.phones[0].first

    @property
    def end(self) -> int:
        return self.phones[-1].end


class WindowPath(NamedTuple):
    words: list[Placed]
    is_unwritten: NDArray[np.bool_]  # (frame,) speech that went to the filler

    def runs(self) -> Iterator[list[Placed]]:
        """Yield the words, split at each detour."""
        run: list[Placed] = []
        for word in self.words:
            if run and (word.number != run[-1].number + 1 or self.is_unwritten[run[-1].end : word.first].any()):
                yield run
                run = []
            run.append(word)
        if run:
            yield run

    def until(self, frame: int) -> "WindowPath":
        return WindowPath([word for word in self.words if word.end <= frame], self.is_unwritten[:frame])


class WindowAligner:
    """Scores are (frame, column), with the extra columns."""

    def __init__(self, units: Units, words: Sequence[SpokenWord], fit: TextFit, *, is_strict: bool) -> None:
        self._units = units
        self._words = words
        self._filler = Extra.FILLER.of(units)
        self._detour_cost = fit.detour_cost * (_STRICTNESS if is_strict else 1)
        self._aside_cost = fit.detour_cost

    def loosely(self, scores: Tensor, numbers: range, *, goes_on: bool) -> WindowPath:
        """goes_on: whether the scores may stop in the middle of a word."""
        text = self._graph(numbers)
        unwritten = add_unwritten(text, self._filler, self._detour_cost)
        add_skips(text, unwritten, self._filler, self._detour_cost)
        if goes_on:
            text.graph.finals = dict.fromkeys(range(len(text.owners)), 0.0)
        return self._align(text, scores, numbers) or WindowPath([], np.zeros(len(scores), bool))

    def with_every_word(self, scores: Tensor, numbers: range, *, has_unwritten: bool) -> WindowPath | None:
        """Return None if there are too few frames."""
        text = self._graph(numbers)
        if has_unwritten:
            add_unwritten(text, self._filler, self._detour_cost)
        return self._align(text, scores, numbers)

    def _graph(self, numbers: range) -> TextGraph:
        words = self._words[numbers.start : numbers.stop]
        text = text_graph(self._units, words)
        let_asides_go_unsaid(text, words, self._aside_cost)
        return text

    def _align(self, text: TextGraph, scores: Tensor, numbers: range) -> WindowPath | None:
        path = force_align(text, ScoreBatch(scores[None], [len(scores)]))
        return self._read(path, scores, numbers) if path else None

    def _read(self, path: ForcedPath, scores: Tensor, numbers: range) -> WindowPath:
        columns = torch.tensor(path.columns, dtype=torch.int64, device=scores.device)
        own = scores.gather(1, columns[:, None])[:, 0].cpu().numpy()
        extra = scores[:, self._units.columns :].cpu().numpy().T
        shortfalls = extra[Extra.BEST] - own
        gains = own - extra[Extra.FILLER]

        def placed(word: int, phones: list[PhoneFrames]) -> Placed:
            span = slice(phones[0].first, phones[-1].end)
            frames = sum(phone.end - phone.first for phone in phones)
            return Placed(numbers[word], phones, float(shortfalls[span].sum()) / frames, float(gains[span].sum()))

        is_unwritten = np.equal(path.columns, self._filler) & (extra[Extra.FILLER] > extra[Extra.GAP])
        return WindowPath([placed(*item) for item in _phones_by_word(path).items()], is_unwritten)


def _phones_by_word(path: ForcedPath) -> dict[int, list[PhoneFrames]]:
    phones: dict[int, list[PhoneFrames]] = {}
    end = 0
    for owner, run in groupby(path.owners):
        first = end
        end += len(list(run))
        if owner.word != NO_WORD:
            phones.setdefault(owner.word, []).append(PhoneFrames(owner.phone, first, end))
    return phones
