"""The segments of a search's good paths, which are its lattice in the raw, and the steps that fill one in."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.results.lattice.arcs import SCORES
from torchdecode.search.core.blanks import DROP_COST, sure_lead
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.core.histories import Histories
from torchdecode.search.core.lm_kernels import AskedLm, Number, Weights, ask, penalty, weigh
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_LEAF, NO_WORD, TEXT_HASH, Joint, Network
from torchdecode.search.space.space import SearchSpace

# Nodes are word ends, counted from 1, between a start and an end. Frames are those that were searched.
SEGMENT = np.dtype(
    [(name, "i4") for name in ("source", "target", "word", "joint", "start", "end")]
    + SCORES
    + TEXT_HASH
    + [("best", "?"), ("leaf", "i4"), ("history", "i4")],
    align=True,
)
SPACED, UNSPACED, CONTINUED = map(int, Joint)


class Tracer(NamedTuple):
    network: Network
    lm: AskedLm
    weights: Weights
    start: int  # The LM's first history.
    beam: float  # With -inf, only the best path is traced.
    state_phones: NDArray[np.int32]  # As in `Units`.
    drop_cost: float  # What the scores were lowered by, for each sure token that a path drops; or inf.

    @classmethod
    def of(cls, space: SearchSpace, histories: Histories, options: SearchOptions) -> "Tracer":
        return cls(
            network=space.network,
            lm=histories.for_kernels,
            weights=Weights.of(options),
            start=int(histories.start),
            beam=float(options.graph_beam),
            state_phones=space.units.state_phones,
            drop_cost=DROP_COST if sure_lead(options) < math.inf else math.inf,
        )


class Sweep(NamedTuple):
    ends: NDArray[np.void]
    to_end: NDArray[np.float64]  # (word end,) the best score from there on
    segments: NDArray[np.void]


def renumbered(segments: NDArray[np.void], keys: Any) -> tuple[NDArray[np.void], NDArray[Any]]:
    """Number the nodes from 0 in the order of their keys, which are (2, segment) for the sources and the targets.

    Return the segments sorted by source, and each node's key.
    """
    nodes, numbers = np.unique(keys, return_inverse=True)
    sources, targets = numbers.reshape(2, -1)
    order = sources.argsort(kind="stable")
    segments = segments.take(order)
    segments["source"], segments["target"] = sources[order], targets[order]
    return segments, nodes


@step
def fill_ending(tracer: Tracer, ends: NDArray[np.void], end: int, score: float, lm: float, segment: np.void) -> None:
    segment["source"] = end + 1
    segment["target"] = len(ends) + 1
    segment["word"] = NO_WORD
    segment["joint"] = SPACED
    segment["start"] = segment["end"] = ends[end]["frame"]
    segment["acoustic"] = score - weigh(tracer.weights, lm)
    segment["lm"] = lm
    segment["pronunciation"] = segment["penalty"] = 0
    segment["leaf"] = NO_LEAF
    segment["history"] = ends[end]["history"]


@step
def fill_own(tracer: Tracer, ends: NDArray[np.void], end: int, segment: np.void) -> None:
    """Describe the best way into a word end."""
    fill_way(tracer, ends, ends[end]["previous"], ends[end]["leaf"], end, segment)


@step
def fill_way(tracer: Tracer, ends: NDArray[np.void], previous: int, leaf: Number, end: int, segment: np.void) -> None:
    """Describe a way from one word end to another, as if it gave that its score."""
    before = 0.0
    history = np.uint32(tracer.start)
    segment["source"], segment["target"] = previous + 1, end + 1
    segment["start"], segment["end"] = 0, ends[end]["frame"]
    if previous != NO_WORD_END:
        before = ends[previous]["score"]
        history = np.uint32(ends[previous]["history"])
        segment["start"] = ends[previous]["frame"]
    label(tracer, leaf, history, segment)
    while not ends_word(tracer, leaf) and history != ends[end]["history"] and history != EMPTY_HISTORY:
        segment["lm"] += tracer.lm.ngram.histories[history]["backoff_weight"]  # An unfinished word has paid these.
        history = tracer.lm.ngram.histories[history]["backoff"]
    segment["acoustic"] = ends[end]["score"] - before - language_score(tracer, segment)


@step
def ends_word(tracer: Tracer, leaf: Number) -> Any:
    return leaf != NO_LEAF and tracer.network.leaves[leaf]["lm_leaf"] != NO_LEAF


@step
def label(tracer: Tracer, number: Number, history: Number, segment: np.void) -> None:
    """Fill in what a leaf and the LM say, and the next history."""
    segment["word"] = NO_WORD
    segment["joint"] = SPACED
    segment["leaf"] = number
    segment["history"] = history
    segment["lm"] = segment["pronunciation"] = segment["penalty"] = 0
    if number == NO_LEAF:
        return
    leaf = tracer.network.leaves[number]
    segment["word"] = leaf["word"]
    segment["joint"] = leaf["joint"]
    segment["text_hash"] = leaf["text_hash"]
    segment["text_shift"] = leaf["text_shift"]
    segment["pronunciation"] = leaf["score"]
    segment["penalty"] = penalty(tracer.weights, leaf)
    segment["lm"], segment["history"] = ask(tracer.lm, history, leaf["lm_leaf"])


@step
def language_score(tracer: Tracer, segment: np.void) -> Number:
    return weigh(tracer.weights, segment["lm"] + segment["pronunciation"]) + segment["penalty"]
