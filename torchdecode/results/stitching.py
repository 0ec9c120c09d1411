"""Puts the transcripts of a recording's pieces together, on the recording's own clock."""

import dataclasses
import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchdecode.base.errors import TorchdecodeError
from torchdecode.base.script import join_words
from torchdecode.results.lattice.arcs import ARC, NO_WORD, pause_arc
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.results.lattice.word_graph import WordGraph, connect
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.results.sentence import Sentence, joined_slots

_SCORES = ("acoustic_score", "lm_score", "penalty_score")
_GRACE = 0.3  # Seconds. Two decodings can put a word's middle on different sides of a cut.


@dataclass(frozen=True)
class _Joined:
    words: tuple[Word, ...]
    others: tuple[Sentence, ...]
    graphs: list[WordGraph] = dataclasses.field(compare=False)
    is_one_piece: bool = False

    @cached_property
    def graph(self) -> WordGraph:
        if not self.graphs:
            raise TorchdecodeError("this transcript's graph was not kept")
        return self.graphs[0] if self.is_one_piece else _in_series(self.graphs)


class DecodedPiece(NamedTuple):
    """A `Piece`, with its transcript in place of its samples."""

    transcript: Transcript
    start: float
    recording_end: float  # So far.
    cut: float  # If it overlaps the next, which gives the words after this.
    overlaps: bool  # Either of its neighbours.

    def detached(self, *, keeps_graph: bool) -> "DecodedPiece":
        """Return a copy that is small enough to send to another process."""
        own = self.transcript
        details = _Joined(own.words, own.details.others, [own.graph] if keeps_graph else [], is_one_piece=True)
        return self._replace(transcript=dataclasses.replace(own, details=details))


class RecordingStitcher:
    """Gathers the pieces of one recording. The transcript of a lone piece at the start is the result as it is."""

    def __init__(self, nbest: int, *, keeps_graphs: bool) -> None:
        self._stitcher = Stitcher(nbest, keeps_graphs=keeps_graphs)
        self._lone: DecodedPiece | None = None
        self._is_empty = True
        self._duration = 0.0

    def add(self, piece: DecodedPiece) -> None:
        self._duration = piece.recording_end
        if self._lone:
            self._join(self._lone)
            self._lone = None
        if self._is_empty and not piece.start:
            self._lone = piece
        else:
            self._join(piece)
        self._is_empty = False

    def transcript(self) -> Transcript:
        transcript = self._lone.transcript if self._lone else self._stitcher.transcript()
        return dataclasses.replace(transcript, duration=self._duration or transcript.duration)

    def _join(self, piece: DecodedPiece) -> None:
        self._stitcher.add(piece.transcript, piece.start, piece.cut)


class Stitcher:
    """Keeps only what it must of each piece, so that memory hardly grows."""

    def __init__(self, nbest: int, *, keeps_graphs: bool = True, begin: float = -math.inf) -> None:
        """begin: words whose middles come before this are left out."""
        self._nbest = nbest
        self._keeps_graphs = keeps_graphs
        self._words: list[Word] = []
        self._graphs: list[WordGraph] = []
        self._efforts: list[Effort] = []
        self._sentences = [Sentence(text="", acoustic_score=0, lm_score=0, penalty_score=0)]
        self._complete = True
        self._matched = False
        self._resumes_at = begin

    def add(self, transcript: Transcript, start: float, cut: float = math.inf) -> None:
        """Take a piece that began at `start`. Words whose middles follow `cut` are left to the next."""
        begin = self._resumes_at
        sentences = transcript.nbest
        overlaps = begin > -math.inf or cut < math.inf
        if overlaps or self._keeps_graphs:
            graph = _later(transcript.graph, start)
        words = [_delayed(word, start) for word in transcript.words]

        # Where pieces overlap, each keeps only its side of the cut.
        if overlaps:
            words = [word for word in words if begin <= (word.start + word.end) / 2 < cut]
            graph = _between(graph, begin, cut)
            text = join_words([word.word for word in words])
            best, *others = graph.nbest(self._nbest if transcript.matched else 1)
            sentences = (dataclasses.replace(best, text=text, tags=transcript.tags, slots=transcript.slots), *others)
        if words and words[0].start < begin:
            words[0] = dataclasses.replace(words[0], start=begin)
        self._resumes_at = -math.inf if cut == math.inf else max(words[-1].end if words else 0, cut - _GRACE)

        self._words += words
        if self._keeps_graphs:
            self._graphs.append(graph)
        self._efforts.append(transcript.stats)
        self._sentences = _best_pairs(self._sentences, sentences, self._nbest)
        self._complete &= transcript.complete or cut < math.inf
        self._matched |= transcript.matched

    def transcript(self) -> Transcript:
        best, *others = self._sentences
        details = _Joined(tuple(self._words), tuple(others), self._graphs)
        stats = _total(self._efforts)
        return Transcript(**vars(best), complete=self._complete, matched=self._matched, stats=stats, details=details)


def side_by_side(transcripts: Sequence[Transcript], words: Sequence[Word]) -> Transcript:
    """Return one for all the channels of a recording, with these words of theirs. It has no alternatives."""
    scores: dict[str, Any] = {name: sum(getattr(one, name) for one in transcripts) for name in _SCORES}
    return Transcript(
        text=join_words([word.word for word in words]),
        **scores,
        tags=tuple(tag for one in transcripts for tag in one.tags),
        slots=joined_slots(pair for one in transcripts for pair in one.slots.items()),
        complete=all(one.complete for one in transcripts),
        matched=any(one.matched for one in transcripts),
        stats=_total([one.stats for one in transcripts]),
        duration=transcripts[0].duration,
        details=_Joined(tuple(words), (), []),
    )


def _delayed(word: Word, seconds: float) -> Word:
    return dataclasses.replace(word, start=round(word.start + seconds, 6), end=round(word.end + seconds, 6))


def _later(graph: WordGraph, seconds: float) -> WordGraph:
    return dataclasses.replace(graph, times=np.round(graph.times + seconds, 6))


def _between(graph: WordGraph, begin: float, end: float) -> WordGraph:
    """Keep what lies between two nodes of the best path: around its arcs whose middles are in this span."""
    best = graph.arcs[next(distinct_paths(graph.arcs, graph.scores(), len(graph.times)))]
    middles = (graph.times[best["source"]] + graph.times[best["target"]]) / 2
    best = best[(middles >= begin) & (middles < end)]
    if not len(best):
        return WordGraph(np.full(2, max(begin, graph.times[0])), np.array([pause_arc(0)], ARC), (), graph.lm_weight)
    first, last = best["source"][0], best["target"][-1]
    arcs = graph.arcs[(graph.arcs["source"] >= first) & (graph.arcs["target"] <= last)]
    arcs["source"] -= first
    arcs["target"] -= first
    return connect(graph.times[first : last + 1], arcs, graph.words, graph.lm_weight)


def _in_series(graphs: Sequence[WordGraph]) -> WordGraph:
    """A pause leads from the end of each to the start of the next."""
    times = []
    arcs = []
    words: list[str] = []
    nodes = 0
    latest = 0.0
    for graph in graphs:
        if nodes:
            arcs.append(np.array([pause_arc(nodes - 1)], ARC))
        own = graph.arcs.copy()
        own["source"] += nodes
        own["target"] += nodes
        own["word"][own["word"] != NO_WORD] += len(words)
        arcs.append(own)
        times.append(graph.times.clip(min=latest))
        words += graph.words
        nodes += len(graph.times)
        latest = times[-1][-1]
    return connect(np.concatenate(times), np.concatenate(arcs, dtype=ARC), words, graphs[0].lm_weight)


def _best_pairs(firsts: Sequence[Sentence], seconds: Sequence[Sentence], count: int) -> list[Sentence]:
    """Return the best sentences that are one of each list. The two lists' firsts stay first."""
    # A pair is beaten by all the pairs of higher ranks, so one whose ranks multiply to more cannot be among the best.
    best, *rest = ((one, other) for rank, one in enumerate(firsts, 1) for other in seconds[: count // rank])
    runners_up = heapq.nlargest(count - 1, rest, key=lambda pair: sum(sentence.score for sentence in pair))
    found: dict[str, Sentence] = {}
    for one, other in [best, *runners_up]:
        text = f"{one.text} {other.text}".strip()
        scores = {name: getattr(one, name) + getattr(other, name) for name in _SCORES}
        slots = joined_slots([*one.slots.items(), *other.slots.items()])
        found.setdefault(text, Sentence(text=text, tags=one.tags + other.tags, slots=slots, **scores))
    return list(found.values())


def _total(efforts: Sequence[Effort]) -> Effort:
    searched = [one.frames - one.skipped_frames for one in efforts]

    def combined(name: str) -> Any:
        values = [getattr(one, name) for one in efforts]
        return float(np.dot(values, searched) / max(sum(searched), 1)) if name.endswith("_per_frame") else sum(values)

    return Effort(**{name: combined(name) for name in vars(efforts[0])})
