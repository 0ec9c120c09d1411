"""From the segments of a search's good paths to a transcript.

Its text and scores are ready at once. Word times, confidences, alternatives and the graph are worked out on first use.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import copied
from torchdecode.base.script import fold, join_words
from torchdecode.results.lattice.word_graph import WordGraph, connect
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.core.best_path import BestPath
from torchdecode.search.core.word_arcs import with_texts, word_arcs
from torchdecode.search.core.word_times import word_times
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_WORD

_MOST_SPELLINGS = 64  # That are looked through for each sentence of an N-best list.


class Request(NamedTuple):
    """What a caller asks of each transcript."""

    frame_seconds: float
    nbest: int = 1
    has_hotwords: bool = False  # They are written as typed, so one sentence can have two spellings.


class Partial(NamedTuple):
    """The best path of a search that goes on."""

    words: tuple[str, ...] = ()
    stable: int = 0  # How many of them every hypothesis has.
    quiet_frames: int = 0  # At the end, without speech.


@dataclass(eq=False)
class SearchResult:
    """The `Details` of a transcript that has come straight from a search."""

    best: BestPath
    trace: Callable[[], NDArray[np.void]]  # Gives the segments, last first, which may last only until the next trace.
    places: NDArray[np.int32] | None  # Where each frame that was searched stood, if some were skipped.
    vocabulary: Any  # The text of each word that a segment names.
    options: SearchOptions
    request: Request
    has_dropped: bool = False  # Whether pruning left its path no way to write a sure token.

    def __getstate__(self) -> dict[str, Any]:
        used = {word: self.vocabulary[word] for word in self.segments["word"].tolist() if word != NO_WORD}
        return self.__dict__ | {"vocabulary": used, "trace": self.segments.view}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SearchResult) and (self.words, self.others) == (other.words, other.others)

    def __hash__(self) -> int:
        return hash(self.words)

    def transcript(self, effort: Effort, *, complete: bool) -> Transcript:
        if self.request.nbest > 1:  # Alternatives that were asked for are found now, and count as search time.
            started = time.thread_time()
            _ = self.others
            effort = replace(effort, search_seconds=effort.search_seconds + time.thread_time() - started)
        return Transcript(
            text=join_words(self.best.texts),
            acoustic_score=self.best.acoustic,
            lm_score=self.options.lm_weight * self.best.lm,
            penalty_score=self.best.penalty,
            complete=complete,
            stats=effort,
            duration=effort.frames * self.request.frame_seconds,
            details=self,
        )

    @cached_property
    def segments(self) -> NDArray[np.void]:
        return copied(self.trace())

    @cached_property
    def words(self) -> tuple[Word, ...]:
        texts, _, acoustic, *_ = self.best
        word_cost = -acoustic / max(len(texts), 1)
        times = word_times(self.trace(), self.places, float(self.request.frame_seconds), self.options, word_cost)
        rows = zip(texts, times, strict=True)
        return tuple([Word(word=text, start=start, end=end, confidence=sure) for text, (start, end, sure) in rows])

    @cached_property
    def others(self) -> tuple[Sentence, ...]:
        if self.request.nbest == 1:
            return ()
        spelling = fold if self.request.has_hotwords else str
        found: dict[str, Sentence | None] = {spelling(join_words(self.best.texts)): None}
        for sentence in itertools.islice(self.graph.sentences(), min(_MOST_SPELLINGS * self.request.nbest, 2**62)):
            found.setdefault(spelling(sentence.text), sentence)
            if len(found) == self.request.nbest:
                break
        return tuple(filter(None, found.values()))

    @cached_property
    def graph(self) -> WordGraph:
        segments = self.segments
        arcs, words = with_texts(segments, word_arcs(segments, self.options), self.vocabulary)
        nodes = np.union1d(segments["source"], segments["target"])
        for end in ("source", "target"):
            arcs[end] = nodes.searchsorted(arcs[end])
        frames = np.zeros(len(nodes), np.int64)
        frames[nodes.searchsorted(segments["target"])] = segments["end"]
        places = frames if self.places is None else self.places[frames]
        return connect(np.round(places * float(self.request.frame_seconds), 6), arcs, words, self.options.lm_weight)

    def acoustic_spans(self) -> list[tuple[int, int, float, str]]:
        """Return the first frame, the end frame, the acoustic score and any word of each segment of the best path."""
        place = int if self.places is None else self.places.item
        spans = self.segments.compress(self.segments["best"])[::-1][["start", "end", "acoustic", "word"]].tolist()
        return [
            (place(start), place(end), acoustic, "" if word == NO_WORD else self.vocabulary[word])
            for start, end, acoustic, word in spans
        ]


def result_of(transcript: Transcript) -> SearchResult:
    """Return what lies behind a transcript that has come straight from a search."""
    assert isinstance(transcript.details, SearchResult)
    return transcript.details
