"""The word ends of a transducer's search, and the way from them to a transcript's words, graph and alternatives."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdecode.base.calibration import Calibration
from torchdecode.language.written.sayings import bare
from torchdecode.results.lattice.arcs import ARC, NO_WORD, LatticeArc
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.results.lattice.word_graph import WordGraph, connect, log_odds
from torchdecode.results.records import Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.greedy.words import confidence, without_overlaps

_LEAST_FRAMES = 0.01  # Of a word in the graph. Several can begin in one frame.
_NUMBERS = itertools.count()


class Totals(NamedTuple):
    acoustic: float = 0.0
    lm: float = 0.0  # Not weighted.
    penalty: float = 0.0


class Spelled(NamedTuple):
    """A word as the model writes it, whole or so far."""

    text: str = ""
    start: int = 0  # Frames.
    end: int = 0
    score: float = 0.0  # Of its tokens, without the punctuation.


@dataclass(slots=True, eq=False)
class WordEnd:
    totals: Totals = field(default_factory=Totals)
    language_score: float = 0.0  # The weighted LM score and the penalty.
    source: "WordEnd | None" = None  # Where `written` began.
    written: tuple[str, ...] = ()
    spelled: Spelled = field(default_factory=Spelled)  # All that the model wrote for that.
    before: "WordEnd | None" = None  # Where the model's last word began,
    last: Spelled = field(default_factory=Spelled)  # and that word.
    rival: "tuple[WordEnd, float] | None" = None  # Another way here, without words, and its acoustic score.
    number: int = field(default_factory=_NUMBERS.__next__)  # Higher than those that lead to it.

    def with_rival(self, rival: "WordEnd", acoustic: float) -> "WordEnd":
        return WordEnd(self.totals, self.language_score, self, (), Spelled(), self.before, self.last, (rival, acoustic))


class Lattice:
    """The `Details` of a transcript."""

    def __init__(
        self, ends: Sequence[WordEnd], frame_seconds: float, duration: float, lm_weight: float, beam: float
    ) -> None:
        """ends: those of whole sentences, best first."""
        self._arcs: list[LatticeArc] = []
        self._frames = [0.0]  # Of each node.
        self._texts: list[str] = []
        self._best: list[tuple[str, Spelled, float, float]] = []  # Each word, with its frames in the graph.
        self._frame_seconds = frame_seconds
        self._duration = duration
        self._lm_weight = lm_weight
        self._beam = beam
        self._add(ends)

    @property
    def texts(self) -> list[str]:
        return [text for text, *_ in self._best]

    @cached_property
    def graph(self) -> WordGraph:
        return dataclasses.replace(self._whole, times=self._whole.times.clip(max=self._duration).round(6))

    def words(self, calibration: Calibration) -> tuple[Word, ...]:
        """A word's confidence follows its tokens' probability and its share of the graph, in equal parts."""
        seconds = self._frame_seconds
        spans = [(_label(text), start * seconds, end * seconds) for text, _, start, end in self._best]
        shares = -np.logaddexp(0, -log_odds(self._bare, spans, 1.0))
        times = without_overlaps(
            [(one.start * seconds, one.end * seconds) for _, one, *_ in self._best], self._duration
        )
        return tuple(
            Word(
                word=text,
                start=round(start, 6),
                end=round(end, 6),
                confidence=round(confidence((spelled.score + share) / 2, calibration), 4),
            )
            for (text, spelled, *_), share, (start, end) in zip(self._best, shares.tolist(), times, strict=True)
        )

    def others(self) -> Iterator[Sentence]:
        """Yield the next best sentences. They differ by more than capitals and punctuation."""
        best = list(map(_label, self.texts))
        for path in distinct_paths(self._bare.arcs, self._bare.scores(), len(self._bare.times)):
            sentence = self._whole.sentence(path)
            if list(map(_label, sentence.text.split())) != best:
                yield sentence

    @cached_property
    def _whole(self) -> WordGraph:
        times = np.array(self._frames) * self._frame_seconds
        return connect(times, np.array(self._arcs, ARC), self._texts, self._lm_weight).prune(self._beam)

    @cached_property
    def _bare(self) -> WordGraph:
        """The same arcs, with one word for all the ways to write it."""
        ids: dict[str, int] = {}
        labels = np.array([*(ids.setdefault(_label(word), len(ids)) for word in self._whole.words), NO_WORD])
        arcs = self._whole.arcs.copy()
        arcs["word"] = labels[arcs["word"]]
        return dataclasses.replace(self._whole, arcs=arcs, words=tuple(ids))

    def _add(self, ends: Sequence[WordEnd]) -> None:
        on_best_path = set(_reachable(ends[:1], with_rivals=False))
        nodes: dict[WordEnd, int] = {}
        for end in sorted(_reachable(ends, with_rivals=True), key=lambda one: one.number):
            if end.source is None:
                nodes[end] = 0
                continue
            node = self._add_words(nodes[end.source], end, is_best=end in on_best_path)
            gained = Totals._make(now - then for now, then in zip(end.totals, end.source.totals, strict=True))
            if end.written:
                self._arcs[-1] = self._arcs[-1]._replace(**gained._asdict())
                nodes[end] = node
            else:
                rivals = [(nodes[end.rival[0]], Totals(end.rival[1]))] if end.rival else []
                nodes[end] = self._add_pauses([(node, gained), *rivals], 0)
        self._add_pauses([(nodes[end], Totals()) for end in ends], self._duration / self._frame_seconds)

    def _add_words(self, node: int, end: WordEnd, *, is_best: bool) -> int:
        """Several words share the frames of what the model wrote for them."""
        if end.written:
            node = self._add_pauses([(node, Totals())], end.spelled.start)
        length = max(end.spelled.end - self._frames[node], _LEAST_FRAMES) / max(len(end.written), 1)
        for text in end.written:
            self._arcs.append(LatticeArc(node, len(self._frames), len(self._texts)))
            self._texts.append(text)
            self._frames.append(self._frames[node] + length)
            if is_best:
                self._best.append((text, end.spelled, self._frames[node], self._frames[-1]))
            node = len(self._frames) - 1
        return node

    def _add_pauses(self, ways: list[tuple[int, Totals]], earliest: float) -> int:
        target = len(self._frames)
        self._frames.append(max(earliest, *(self._frames[source] for source, _ in ways)))
        self._arcs += (LatticeArc(source, target, **scores._asdict()) for source, scores in ways)
        return target


def _label(word: str) -> str:
    return bare(word) or word


def _reachable(ends: Sequence[WordEnd], *, with_rivals: bool) -> Iterator[WordEnd]:
    waiting, seen = list(ends), set(ends)
    while waiting:
        yield (end := waiting.pop())
        for earlier in (end.source, end.rival[0] if with_rivals and end.rival else None):
            if earlier and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)
