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

from torchdecode.base.script import join_words, to_bytes
from torchdecode.results.lattice.word_graph import WordGraph, connect
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.core.segments import CONTINUED
from torchdecode.search.core.word_arcs import as_word, with_texts, word_arcs
from torchdecode.search.core.word_times import SPAN, fill_times
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_LEAF, NO_WORD, TEXT_MODULUS


class Request(NamedTuple):
    """What a caller asks of each transcript."""

    frame_seconds: float
    nbest: int = 1


class Partial(NamedTuple):
    """The best path of a search that goes on."""

    words: tuple[str, ...] = ()
    stable: int = 0  # How many of them every hypothesis has.
    quiet_frames: int = 0  # At the end, without speech.


# A word's text and joint, and the first and the end frame that were searched in it. Named tuples would be slower.
_Span = tuple[str, int, int, int]
_NO_PLACES = np.zeros(0, np.int32)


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
        return Transcript(
            text=join_words(self._texts),
            acoustic_score=self._total("acoustic"),
            lm_score=self.options.lm_weight * (self._total("lm") + self._total("pronunciation")),
            penalty_score=self._total("penalty"),
            complete=complete,
            stats=effort,
            duration=effort.frames * self.request.frame_seconds,
            details=self,
        )

    @cached_property
    def segments(self) -> NDArray[np.void]:
        return self.trace_all() if self.trace_all else self.traced

    @cached_property
    def words(self) -> tuple[Word, ...]:
        options = self.options
        calibration = options.calibration.for_recording(-self._total("acoustic") / max(len(self._spans), 1))
        calibration = calibration._replace(scale=calibration.scale / max(options.lm_weight, 1))
        spans = [(start, end, int.from_bytes(to_bytes(text)) % TEXT_MODULUS) for text, _, start, end in self._spans]
        times = np.empty((len(spans), 3))
        places = _NO_PLACES if self.places is None else self.places.astype(np.int32, copy=False)
        arcs = word_arcs(self.segments, options)
        fill_times(arcs, places, float(self.request.frame_seconds), calibration, np.array(spans, SPAN), times)
        rows = zip(self._texts, times.tolist(), strict=True)
        return tuple([Word(word=text, start=start, end=end, confidence=sure) for text, (start, end, sure) in rows])

    @cached_property
    def others(self) -> tuple[Sentence, ...]:
        if self.request.nbest == 1:
            return ()
        best_text = join_words(self._texts)
        rivals = (sentence for sentence in self.graph.sentences() if sentence.text != best_text)
        return tuple(itertools.islice(rivals, self.request.nbest - 1))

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

    def partial(self, common_node: int, *, spells: bool) -> Partial:
        """All hypotheses pass through `common_node`. The word before it can still grow, if words are spelled."""
        path = self._best_path
        stable = len(self._join(path[path["target"] <= common_node]))
        if spells:
            stable = max(stable - 1, 0)
        latest = self.traced[min(1, len(self.traced) - 1)]  # The first is only the ending.
        is_in_pause = latest["word"] == NO_WORD and latest["leaf"] != NO_LEAF
        last_word_end = max((end for *_, end in self._spans), default=0)
        quiet_frames = int(latest["end"]) - last_word_end if is_in_pause else 0
        return Partial(tuple(self._texts), stable, quiet_frames)

    def acoustic_spans(self) -> list[tuple[int, int, float]]:
        """Return the first frame, the end frame and the acoustic score of each word and pause on the best path."""
        place = int if self.places is None else self.places.item
        spans = self._best_path[["start", "end", "acoustic"]].tolist()
        return [(place(start), place(end), acoustic) for start, end, acoustic in spans]

    @cached_property
    def _best_path(self) -> NDArray[np.void]:
        return self.traced.compress(self.traced["best"])[::-1]

    @cached_property
    def _spans(self) -> list[_Span]:
        return self._join(self._best_path)

    @cached_property
    def _texts(self) -> list[str]:
        return [as_word(text, joint) for text, joint, _, _ in self._spans]

    def _total(self, score: str) -> float:
        total: float = sum(self._best_path[score].tolist())
        return total

    def _join(self, path: NDArray[np.void]) -> list[_Span]:
        """Return the words. A token that only spells on is added to the one before it."""
        words: list[_Span] = []
        columns = [path[name].tolist() for name in ("word", "joint", "start", "end")]
        for word, joint, start, end in zip(*columns, strict=True):
            if joint == CONTINUED and words:
                begun, word_joint, word_start, _ = words.pop()
                words.append((begun + self.vocabulary[word], word_joint, word_start, end))
            elif word != NO_WORD:
                words.append((self.vocabulary[word], joint, start, end))
        return [word for word in words if word[0]]  # A lone mark of a word's start spells nothing.


def result_of(transcript: Transcript) -> SearchResult:
    """Return what lies behind a transcript that has come straight from a search."""
    assert isinstance(transcript.details, SearchResult)
    return transcript.details
