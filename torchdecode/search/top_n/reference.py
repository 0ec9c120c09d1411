"""The plain twin of the top-N search: lists that travel with the reference engine's hypotheses, as in the paper."""

import heapq
import math

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.lattice.paths import HistoryTree
from torchdecode.search.beam.hypothesis import Hypothesis
from torchdecode.search.beam.reference import ReferenceEngine
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.core.passes import pass_for
from torchdecode.search.core.reader import ResultReader
from torchdecode.search.core.result import Request
from torchdecode.search.core.traceback import TOTAL
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.network import Joint
from torchdecode.search.space.space import SearchSpace


def top_sentences(
    space: SearchSpace, options: BeamOptions, scores: NDArray[np.float32], count: int, *, exact: bool
) -> list[tuple[str, float]]:
    """Return the best texts for (frame, column) scores, and their scores.

    exact: merge lists wherever paths meet (section 1.3), and not only where they share a word boundary (section 2).
    """
    engine = _ListEngine(space, options, count, exact)
    stream = pass_for(engine, space, options)
    stream.begin()
    stream.step(scores)
    best = stream.end(Request(frame_seconds=1))
    if not best.complete:
        return [(best.text, best.score)]
    return [(text, best.score - behind) for text, behind in engine.sentences().items()][:count]


class _ListEngine(ReferenceEngine):
    def __init__(self, space: SearchSpace, options: BeamOptions, count: int, exact: bool) -> None:
        super().__init__(space, options)
        self._length = count
        self._exact = exact
        self._tree = HistoryTree()

    def sentences(self) -> dict[str, float]:
        """Return how far each text is behind the best, in that order."""
        reader = ResultReader(self.space, self.histories, self.options)
        texts: dict[str, float] = {}
        totals = reader.endings(self.frontier(), at_last_frame=True).scores[TOTAL]
        ends = zip((totals.max() - totals).tolist(), self._hypotheses, strict=True)
        for behind, words in sorted((lag + own, words) for lag, end in ends for own, words in end.sentences):
            if behind < math.inf:
                texts.setdefault(self._text(words), behind)
        return texts

    def _say(self, hypothesis: Hypothesis, word: int) -> Hypothesis:
        sentences = tuple((behind, self._tree.extend(words, word)) for behind, words in hypothesis.sentences)
        return hypothesis._replace(sentences=sentences)

    def _merge(self, earlier: Hypothesis, later: Hypothesis) -> Hypothesis:
        """Equation 9: keep the best ways whose words differ."""
        better, worse = (later, earlier) if later.score > earlier.score else (earlier, later)
        if worse.score == -math.inf or not (self._exact or self._word_start(better) == self._word_start(worse)):
            return better
        lagging = ((behind + better.score - worse.score, words) for behind, words in worse.sentences)
        merged: dict[int, float] = {}
        for behind, words in heapq.merge(better.sentences, lagging):
            if len(merged) == self._length:
                break
            merged.setdefault(words, behind)
        return better._replace(sentences=tuple((behind, words) for words, behind in merged.items()))

    def _word_start(self, hypothesis: Hypothesis) -> float:
        return 0 if hypothesis.word_end == NO_WORD_END else self._word_ends[hypothesis.word_end].frame

    def _text(self, history: int) -> str:
        leaves = self.space.network.leaves
        spelling = set(leaves["word"][leaves["joint"] == Joint.CONTINUED].tolist())
        pieces = (" " * (word not in spelling) + self.space.words[word] for word in self._tree.words(history))
        return " ".join("".join(pieces).split())
