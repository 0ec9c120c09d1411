"""From the segments of a search's good paths to a transcript.

Its text and scores are ready at once. Word times, confidences, alternatives and the graph are worked out on first use,
since together they can take longer than a CTC search.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.lattice import confidence
from torchdecode.results.lattice.arcs import ARC
from torchdecode.results.lattice.word_graph import WordGraph, connect
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.core.spelled import SPELLING, join_tokens
from torchdecode.search.core.traceback import renumbered
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_LEAF, NO_WORD


class Request(NamedTuple):
    """What a caller asks of each transcript."""

    frame_seconds: float
    nbest: int = 1


class Partial(NamedTuple):
    """The best path of a search that goes on."""

    words: tuple[str, ...] = ()
    stable: int = 0  # How many of them every hypothesis has.
    pause_frames: int = 0  # Since its last word, if it is in an HMM's silence or noise.


@dataclass(eq=False)
class SearchResult:
    traced: NDArray[np.void]  # Segments, last first: at least the best path's.
    trace_all: Callable[[], NDArray[np.void]] | None  # If there are more.
    places: NDArray[Any] | None  # Where each frame that was searched stood, if some were skipped.
    vocabulary: Any  # The text of each word that a segment names.
    options: SearchOptions
    request: Request

    def __getstate__(self) -> dict[str, Any]:
        used = {word: self.vocabulary[word] for word in self.segments["word"].tolist() if word != NO_WORD}
        return self.__dict__ | {"vocabulary": used, "traced": self.segments, "trace_all": None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SearchResult) and (self.words, self.others) == (other.words, other.others)

    def __hash__(self) -> int:
        return hash(self.words)

    def transcript(self, effort: Effort, *, complete: bool) -> Transcript:
        if self.request.nbest > 1:  # Alternatives that were asked for are found now, and count as search time.
            started, _ = time.thread_time(), self.others
            effort = replace(effort, search_seconds=effort.search_seconds + time.thread_time() - started)
        rows = self._best_rows()
        acoustic, lm, pronunciation, penalty = map(sum, list(zip(*rows, strict=True))[6:10])
        return Transcript(
            text=" ".join([text for text, _, _ in self._join(rows)]),
            acoustic_score=acoustic,
            lm_score=self.options.lm_weight * (lm + pronunciation),
            penalty_score=penalty,
            complete=complete,
            stats=effort,
            duration=effort.frames * self.request.frame_seconds,
            details=self,
        )

    @cached_property
    def segments(self) -> NDArray[np.void]:
        return self.trace_all() if self.trace_all else self.traced

    @cached_property
    def timed_words(self) -> list[tuple[str, float, float]]:
        words = self._join(self._best_rows())
        times = self._seconds(np.array([word[1:] for word in words], np.int64)).tolist()
        return [(word[0], start, end) for word, (start, end) in zip(words, times, strict=True)]

    @cached_property
    def words(self) -> tuple[Word, ...]:
        profile = self.options.profile
        calibration = profile.confidence if self.options.lm_weight else profile.confidence_without_lm
        pairs = zip(self.timed_words, confidence.confidences(self.graph, self.timed_words, calibration), strict=True)
        return tuple(Word(word=word, start=start, end=end, confidence=sure) for (word, start, end), sure in pairs)

    @cached_property
    def others(self) -> tuple[Sentence, ...]:
        if self.request.nbest == 1:
            return ()
        text = " ".join(word for word, _, _ in self.timed_words)
        return tuple(
            itertools.islice((one for one in self.graph.sentences() if one.text != text), self.request.nbest - 1)
        )

    @cached_property
    def graph(self) -> WordGraph:
        segments, ids = renumbered(self.segments, [self.segments["source"], self.segments["target"]])
        frames = np.zeros(len(ids), np.int64)
        frames[segments["target"]] = segments["end"]
        times = self._seconds(frames)
        if (segments["kind"] == SPELLING).any():
            return connect(
                times, *join_tokens(segments, len(ids), self.vocabulary, self.options), self.options.lm_weight
            )
        return connect(times, segments[list(ARC.names or ())].astype(ARC), self.vocabulary, self.options.lm_weight)

    def partial(self, common_node: int, *, spells: bool) -> Partial:
        """All hypotheses pass through `common_node`. The word before it can still grow, if words are spelled."""
        rows = self._best_rows()
        words, stable = self._join(rows), len(self._join([row for row in rows if row[1] <= common_node]))
        latest = self.traced[min(1, len(self.traced) - 1)]  # The first is only the ending.
        is_in_pause = latest["word"] == NO_WORD and latest["leaf"] != NO_LEAF
        pause_frames = int(latest["end"] - (words[-1][2] if words else 0)) if is_in_pause else 0
        return Partial(tuple(word[0] for word in words), max(stable - spells, 0), pause_frames)

    def acoustic_spans(self) -> list[tuple[int, int, float]]:
        """Return the first frame, the end frame and the acoustic score of each word and pause on the best path."""
        place = int if self.places is None else self.places.item
        return [(place(row[4]), place(row[5]), row[6]) for row in self._best_rows()]

    def _best_rows(self) -> list[Any]:
        return list(self.traced.compress(self.traced["best"]).tolist()[::-1])

    def _join(self, rows: list[Any]) -> list[tuple[str, int, int]]:
        words: list[tuple[str, int, int]] = []
        for row in rows:
            if row[3] == SPELLING:
                words[-1] = (words[-1][0] + self.vocabulary[row[2]], words[-1][1], row[5])
            elif row[2] != NO_WORD:
                words.append((self.vocabulary[row[2]], row[4], row[5]))
        return [word for word in words if word[0]]  # A lone word-start mark spells nothing.

    def _seconds(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.round((frames if self.places is None else self.places[frames]) * float(self.request.frame_seconds), 6)


def result_of(transcript: Transcript) -> SearchResult:
    """Return what lies behind a transcript that has come straight from a search."""
    assert isinstance(transcript.details, SearchResult)
    return transcript.details
