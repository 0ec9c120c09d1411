"""How likely a word is to be right, from a graph's posteriors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.lattice.word_graph import WordGraph

_LEAST_DOUBT = 1e-3


class Calibration(NamedTuple):
    """A graph lacks the paths that were pruned, so its posteriors are too sure. This maps their log odds linearly."""

    scale: float  # Of the scores, once they are divided by an LM weight above 1.
    slope: float
    offset: float


# By logistic regression on LibriSpeech, with the default settings: for en-us, and for wav2vec2-base-960h.
HMM = Calibration(0.6, 0.7, -0.25)
CTC = Calibration(0.6, 0.83, -0.05)
CTC_WITHOUT_LM = Calibration(0.6, 1.16, 0.7)


def log_odds(graph: WordGraph, words: Sequence[tuple[str, float, float]], scale: float) -> NDArray[np.float64]:
    """For each (word, start, end), add up the posteriors of that word's arcs, by the share of its time they cover."""
    posteriors, ids = graph.posteriors(scale / max(graph.lm_weight, 1)), {w: n for n, w in enumerate(graph.words)}
    order = graph.arcs["word"].argsort(kind="stable")
    arcs, posteriors = graph.arcs.take(order), posteriors[order]
    firsts = arcs["word"].searchsorted(np.arange(len(graph.words) + 1)).tolist()
    starts, ends, shares = graph.times[arcs["source"]], graph.times[arcs["target"]], []
    for word, start, end in words:
        own = slice(firsts[ids[word]], firsts[ids[word] + 1])
        overlaps = np.maximum(np.minimum(ends[own], end) - np.maximum(starts[own], start), 0)
        shares.append(overlaps @ posteriors[own] / (end - start))
    clipped = np.clip(shares, _LEAST_DOUBT, 1 - _LEAST_DOUBT)
    return np.asarray(np.log(clipped / (1 - clipped)))


def confidences(graph: WordGraph, words: Sequence[tuple[str, float, float]], calibration: Calibration) -> list[float]:
    odds = np.exp(calibration.slope * log_odds(graph, words, calibration.scale) + calibration.offset)
    return list((odds / (1 + odds)).round(4).tolist())
