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
from torchdecode.search.core.segments import renumbered
from torchdecode.search.core.spelled import SPELLING, join_tokens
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


# A word, and the first and the end frame that were searched in it. Named tuples would slow a CTC decode by 3%.
_Span = tuple[str, int, int]


@dataclass(eq=False)
class SearchResult:
    """The `Details` of a transcript that has come straight from a search."""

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
            started = time.thread_time()
            _ = self.others
            effort = replace(effort, search_seconds=effort.search_seconds + time.thread_time() - started)
        path = self._best_path()
        total = {name: sum(path[name].tolist()) for name in ("acoustic", "lm", "pronunciation", "penalty")}
        return Transcript(
            text=" ".join([text for text, _, _ in self._join(path)]),
            acoustic_score=total["acoustic"],
            lm_score=self.options.lm_weight * (total["lm"] + total["pronunciation"]),
            penalty_score=total["penalty"],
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
        words = self._join(self._best_path())
        times = self._seconds(np.array([(start, end) for _, start, end in words], np.int64)).tolist()
        return [(text, start, end) for (text, _, _), (start, end) in zip(words, times, strict=True)]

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
        best_text = " ".join(word for word, _, _ in self.timed_words)
        rivals = (sentence for sentence in self.graph.sentences() if sentence.text != best_text)
        return tuple(itertools.islice(rivals, self.request.nbest - 1))

    @cached_property
    def graph(self) -> WordGraph:
        segments, nodes = renumbered(self.segments, [self.segments["source"], self.segments["target"]])
        frames = np.zeros(len(nodes), np.int64)
        frames[segments["target"]] = segments["end"]
        if (segments["kind"] == SPELLING).any():
            arcs, words = join_tokens(segments, len(nodes), self.vocabulary, self.options)
        else:
            arcs = segments[list(ARC.names or ())].astype(ARC)
            words = self.vocabulary
        return connect(self._seconds(frames), arcs, words, self.options.lm_weight)

    def partial(self, common_node: int, *, spells: bool) -> Partial:
        """All hypotheses pass through `common_node`. The word before it can still grow, if words are spelled."""
        path = self._best_path()
        words = self._join(path)
        stable = len(self._join(path[path["target"] <= common_node]))
        if spells:
            stable = max(stable - 1, 0)
        latest = self.traced[min(1, len(self.traced) - 1)]  # The first is only the ending.
        is_in_pause = latest["word"] == NO_WORD and latest["leaf"] != NO_LEAF
        last_word_end = max((end for _, _, end in words), default=0)
        pause_frames = int(latest["end"]) - last_word_end if is_in_pause else 0
        return Partial(tuple(text for text, _, _ in words), stable, pause_frames)

    def acoustic_spans(self) -> list[tuple[int, int, float]]:
        """Return the first frame, the end frame and the acoustic score of each word and pause on the best path."""
        place = int if self.places is None else self.places.item
        spans = self._best_path()[["start", "end", "acoustic"]].tolist()
        return [(place(start), place(end), acoustic) for start, end, acoustic in spans]

    def _best_path(self) -> NDArray[np.void]:
        return self.traced.compress(self.traced["best"])[::-1]

    def _join(self, path: NDArray[np.void]) -> list[_Span]:
        """Return the words. A token that only spells on is added to the one before it."""
        words: list[_Span] = []
        columns = [path[name].tolist() for name in ("kind", "word", "start", "end")]
        for kind, word, start, end in zip(*columns, strict=True):
            if kind == SPELLING:
                begun, word_start, _ = words.pop()
                words.append((begun + self.vocabulary[word], word_start, end))
            elif word != NO_WORD:
                words.append((self.vocabulary[word], start, end))
        return [(text, start, end) for text, start, end in words if text]  # A lone word-start mark spells nothing.

    def _seconds(self, frames: NDArray[np.int64]) -> NDArray[np.float64]:
        places = frames if self.places is None else self.places[frames]
        return np.round(places * float(self.request.frame_seconds), 6)


def result_of(transcript: Transcript) -> SearchResult:
    """Return what lies behind a transcript that has come straight from a search."""
    assert isinstance(transcript.details, SearchResult)
    return transcript.details
