"""How likely a word is to be right, from a graph's posteriors."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.calibration import Calibration
from torchdecode.results.lattice.arcs import NO_WORD
from torchdecode.results.lattice.word_graph import WordGraph

LEAST_DOUBT = 1e-3  # Keeps the odds finite for a word that has no rival.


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
