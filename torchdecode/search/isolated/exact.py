"""Exact likelihoods: each pronunciation's chain of triphones, between silences, on the batched trellis."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.search.space.network import spread
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.recurrence import sweep

_ROW_STATES = 2048  # With so many, the trellis's scores stay in the processor's cache.


class Row(NamedTuple):
    """Many chains side by side in one graph, so that they share the scores."""

    graph: Graphs
    before: torch.Tensor  # After the first frame, which is always the first state of silence.
    lasts: NDArray[np.int64]  # (chain, depth) the states of the closing silence


class ExactScorer:
    """`units` are all the pronunciations' triphones, each with its silences, and `first_unit` divides them."""

    def __init__(self, topology: Topology, first_unit: NDArray[np.int64], units: NDArray[np.int32]) -> None:
        self._topology = topology
        self._first_unit = first_unit
        self._units = units
        transitions = topology.transitions
        self._depth = topology.depth
        _, sources, targets = np.nonzero(transitions > -np.inf)
        reach = max((targets - sources).max() + 1, 3)
        padded = np.pad(transitions, ((0, 0), (0, 0), (0, reach)), constant_values=-np.inf)
        states = np.arange(self._depth)[:, None]
        self._steps = padded[:, states, states + np.arange(reach)]  # (matrix, state, distance)

    def with_silence(self, scores: NDArray[np.float32]) -> NDArray[np.float32]:
        """Add frames at both ends in which only silence is possible, for a word that has none of its own."""
        padded = np.empty((len(scores) + 2 * self._depth, scores.shape[1]), np.float32)
        padded[: self._depth] = padded[-self._depth :] = -np.inf
        padded[:, self._topology.unit_states[self._topology.silence]] = 0  # The word's own frames overwrite these.
        padded[self._depth : -self._depth] = scores
        return padded

    def rows(self, pronunciations: NDArray[np.int32]) -> list[Row]:
        if not len(pronunciations):
            return []
        firsts = self._first_unit[pronunciations]
        ends = self._first_unit[pronunciations + 1]
        _, unit_places = spread(firsts, ends)
        units = self._units[unit_places]
        edges = np.r_[0, (ends - firsts).cumsum()] * self._depth  # Each chain's first state, and the end of the last.
        labels = self._topology.unit_states[units].ravel()
        weights = self._arriving_weights(units, edges[:-1])
        before = np.full(len(labels), -np.inf, np.float32)
        before[edges[:-1]] = 0

        first_chains = edges.searchsorted(np.arange(0, edges[-1], _ROW_STATES))
        cuts = np.unique(np.r_[first_chains, len(pronunciations)]).tolist()
        states = np.arange(np.diff(edges[cuts]).max(), dtype=np.int32)
        sources = (states[:, None] - np.arange(weights.shape[1], dtype=np.int32)).clip(0)
        rows = []
        for first, end in pairwise(cuts):
            own = slice(edges[first], edges[end])
            arrays = labels[own], before[own], sources[: own.stop - own.start], weights[own]
            graph = Graphs._make(torch.from_numpy(array[None]) for array in arrays)
            chain_ends = edges[first + 1 : end + 1, None] - own.start
            rows.append(Row(graph, graph.final, lasts=chain_ends + np.arange(-self._depth, 0)))
        return rows

    def _arriving_weights(self, units: NDArray[np.int32], first_states: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return (state, distance): the weight of coming from so many states before."""
        leaving = self._steps[self._topology.unit_matrix[units]].reshape(len(units) * self._depth, -1)
        weights = np.full_like(leaving, -np.inf)
        for distance in range(leaving.shape[1]):
            weights[distance:, distance] = leaving[: len(leaving) - distance, distance]
        weights[first_states, 1:] = -np.inf  # Not from the chain before.
        return weights

    def score(self, rows: list[Row], scores: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return the likelihood of each chain, for scores from `with_silence`."""
        frames = torch.from_numpy(scores[None, 1:])
        active = torch.ones(1, len(scores) - 1, dtype=torch.bool)
        ends = [sweep(row.graph, row.before, frames, active, log_sum=False).numpy()[0, -1, row.lasts] for row in rows]
        exits = self._topology.transitions[self._topology.unit_matrix[self._topology.silence], :, -1]
        return np.asarray((np.concatenate([np.zeros((0, self._depth), np.float32), *ends]) + exits).max(axis=1))
