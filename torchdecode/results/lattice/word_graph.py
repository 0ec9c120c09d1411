"""The lattice as users see it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.calibration import Calibration
from torchdecode.base.errors import ArgumentError, checked_count
from torchdecode.base.script import fold, join_words
from torchdecode.results.lattice.arcs import NO_WORD, closest_path, forward_backward, totals
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.results.sentence import Sentence

_ROUNDING = 1e-6  # So that a beam of 0 keeps the best path.
LEAST_DOUBT = 1e-3  # Keeps the odds finite for a word that has no rival.


@dataclass(frozen=True, eq=False, repr=False)
class WordGraph:
    """A lattice. Its sentences are paths from node 0 to the last, and every arc leads to a higher node on one.

    An arc scores `acoustic + lm_weight * (lm + pronunciation) + penalty`, in natural logs.
    """

    times: NDArray[np.float64]  # (node,) in seconds
    arcs: NDArray[np.void]  # (arc,) sorted by source: source, target, word and the four scores
    words: tuple[str, ...]  # An arc's word is a place in these, or -1 for a pause.
    lm_weight: float

    def __repr__(self) -> str:
        return f"<WordGraph of {len(self.times)} nodes and {len(self.arcs)} arcs>"

    def scores(self) -> NDArray[np.float64]:
        """Return each arc's total."""
        return totals(self.arcs, self.lm_weight)

    def posteriors(self, scale: float | None = None) -> NDArray[np.float64]:
        """Return each arc's probability. Scores are multiplied by `scale`: by default, 1 over an LM weight above 1."""
        if scale is not None and not 0 < scale < math.inf:
            raise ArgumentError(f"scale must be a positive number, got {scale!r}")
        return np.exp(self._behind((scale or 1 / max(self.lm_weight, 1)) * self.scores(), log_sum=True))

    def prune(self, beam: float) -> "WordGraph":
        """Keep the arcs on paths that score within `beam` of the best."""
        if not beam >= 0:
            raise ArgumentError(f"beam must be at least 0, got {beam!r}")
        kept = self._behind(self.scores(), log_sum=False) >= -beam - _ROUNDING
        return connect(self.times, self.arcs[kept], self.words, self.lm_weight)

    def sentences(self) -> Iterator[Sentence]:
        """Yield every word sequence once, best first. Each is found only when it is asked for."""
        texts = set()  # Without spaces, different words can make the same text.
        for sentence in map(self.sentence, distinct_paths(self.arcs, self.scores(), len(self.times))):
            if sentence.text not in texts:
                texts.add(sentence.text)
                yield sentence

    def nbest(self, count: int) -> list[Sentence]:
        """Return the best sentences: fewer than `count`, if there are no more."""
        return list(itertools.islice(self.sentences(), checked_count(count)))

    def oracle(self, reference: str) -> tuple[Sentence, int]:
        """Return a sentence that is closest to a text, in any letter case, and its number of word errors."""
        ids: dict[str, int] = {}
        labels = np.array([*(ids.setdefault(fold(word), len(ids)) for word in self.words), NO_WORD])
        said = [ids.get(word, len(ids)) for word in fold(reference).split()]
        path, errors = closest_path(self.arcs, labels[self.arcs["word"]], len(self.times), said)
        return self.sentence(path), errors

    def _behind(self, scores: NDArray[np.float64], *, log_sum: bool) -> NDArray[np.float64]:
        """Return how the paths through each arc score, against all paths."""
        forward, backward = forward_backward(self.arcs, scores, len(self.times), log_sum=log_sum)
        behind: NDArray[np.float64] = (
            forward[self.arcs["source"]] + scores + backward[self.arcs["target"]] - forward[-1]
        )
        return behind

    def sentence(self, path: list[int]) -> Sentence:
        """Return the words and the scores along some arcs."""
        arcs = self.arcs.take(path)
        return Sentence(
            text=join_words([self.words[word] for word in arcs["word"].tolist() if word != NO_WORD]),
            acoustic_score=float(arcs["acoustic"].sum()),
            lm_score=self.lm_weight * float(arcs["lm"].sum() + arcs["pronunciation"].sum()),
            penalty_score=float(arcs["penalty"].sum()),
        )


class NoPath(Exception):
    """The arcs do not lead from the start to the end."""


def connect(times: NDArray[np.float64], arcs: NDArray[np.void], words: Any, lm_weight: float) -> WordGraph:
    """Make a graph of the arcs that lie on a possible path. They may be in any order, but must lead to higher nodes.

    words: gives the text for each number that an arc has. Equal texts become one word, and an empty one a pause.
    """
    arcs = arcs.take(arcs["source"].argsort(kind="stable"))
    scores = totals(arcs, lm_weight)
    forward, backward = forward_backward(arcs, scores, len(times))
    arcs = arcs[forward[arcs["source"]] + scores + backward[arcs["target"]] > -math.inf]
    if not len(arcs):
        raise NoPath
    used = forward + backward > -math.inf
    numbers = used.cumsum() - 1
    arcs["source"] = numbers[arcs["source"]]
    arcs["target"] = numbers[arcs["target"]]
    old_words, places = np.unique(arcs["word"], return_inverse=True)
    ids: dict[tuple[str, type], int] = {("", str): NO_WORD}
    texts: Sequence[str] = ["" if word == NO_WORD else words[word] for word in old_words.tolist()]
    arcs["word"] = np.array([ids.setdefault((text, type(text)), len(ids) - 1) for text in texts])[places]
    return WordGraph(times[used], arcs, tuple(text for text, _ in ids)[1:], lm_weight)


def log_odds(graph: WordGraph, words: Sequence[tuple[str, float, float]], scale: float) -> NDArray[np.float64]:
    """For each (word, start, end), add up the posteriors of that word's arcs, by the share of its time they cover.

    scale: of the scores, once they are divided by an LM weight above 1.
    """
    word_ids = {word: number for number, word in enumerate(graph.words)}
    labels = np.array([*(word_ids[word] for word in graph.words), NO_WORD])[graph.arcs["word"]]  # Spaced or not.
    by_word = labels.argsort(kind="stable")
    arcs = graph.arcs.take(by_word)
    posteriors = graph.posteriors(scale / max(graph.lm_weight, 1))[by_word]
    starts, ends = graph.times[arcs["source"]], graph.times[arcs["target"]]
    first_arc = labels[by_word].searchsorted(np.arange(len(graph.words) + 1)).tolist()

    shares = []
    for word, start, end in words:
        own = slice(first_arc[word_ids[word]], first_arc[word_ids[word] + 1])
        overlaps = np.maximum(np.minimum(ends[own], end) - np.maximum(starts[own], start), 0)
        shares.append(overlaps @ posteriors[own] / (end - start))
    clipped = np.clip(shares, LEAST_DOUBT, 1 - LEAST_DOUBT)
    return np.asarray(np.log(clipped / (1 - clipped)))


def confidences(graph: WordGraph, words: Sequence[tuple[str, float, float]], calibration: Calibration) -> list[float]:
    """A lattice lacks the paths that were pruned, so its posteriors are too sure. The calibration corrects that."""
    odds = np.exp(calibration.slope * log_odds(graph, words, calibration.scale) + calibration.offset)
    return list((odds / (1 + odds)).round(4).tolist())
