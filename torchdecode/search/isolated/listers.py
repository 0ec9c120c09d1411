"""The three ways to list the pronunciations that one word may be, and their exact likelihoods on the trellis."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.beam.search import BeamSearch
from torchdecode.search.core.result import Request
from torchdecode.search.isolated.a_star import ShortList, short_list
from torchdecode.search.isolated.arcs import ArcScorer
from torchdecode.search.isolated.counts import SyllableCounter, SyllableModel
from torchdecode.search.isolated.options import SyllabicOptions
from torchdecode.search.isolated.vocabulary import Vocabulary
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.network import spread
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.recurrence import sweep

Floats = NDArray[np.float32]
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


class Listing(NamedTuple):
    pronunciations: NDArray[np.int32]
    scores: Floats  # Exact.
    paths_extended: int = 0
    capped: bool = False


class Lister(Protocol):
    def find(self, scores: Floats, samples: Floats) -> Listing:
        """Take one word's (frame, state) scores, and its samples between the end points."""


class ExhaustiveLister:
    def __init__(self, topology: Topology, vocabulary: Vocabulary) -> None:
        self._exact = ExactScorer(topology, vocabulary.first_unit, vocabulary.units)
        self._all = np.arange(len(vocabulary), dtype=np.int32)

    @cached_property
    def _rows(self) -> list[Row]:
        return self._exact.rows(self._all)

    def find(self, scores: Floats, samples: Floats) -> Listing:
        return Listing(self._all, self._exact.score(self._rows, self._exact.with_silence(scores)))


class SyllabicLister:
    def __init__(
        self, topology: Topology, vocabulary: Vocabulary, model: SyllableModel, options: SyllabicOptions
    ) -> None:
        self._networks = vocabulary.networks
        self._options = options
        self.exact = ExactScorer(topology, vocabulary.first_unit, vocabulary.units)
        self.arcs = ArcScorer(topology, self._networks)
        tags = int(self._networks.tree[0]["counts"])
        self.counter = SyllableCounter(model, [count for count in range(tags.bit_length()) if tags >> count & 1])

    def short_lists(self, padded: Floats, counts: list[int]) -> list[ShortList]:
        rough_score = self._options.rough_score
        length = self._options.short_list
        limit = self._options.max_extensions
        graphs = zip(counts, self.arcs.likelihoods(padded, counts), strict=True)
        return [short_list(self._networks, own, count, rough_score, int(length), int(limit)) for count, own in graphs]

    def find(self, scores: Floats, samples: Floats) -> Listing:
        padded = self.exact.with_silence(scores)
        lists = self.short_lists(padded, self.counter.likely_counts(samples))
        found = np.concatenate([one.pronunciations for one in lists])
        return Listing(
            pronunciations=found,
            scores=self.exact.score(self.exact.rows(found), padded),
            paths_extended=sum(one.extensions for one in lists),
            capped=any(one.cut_short for one in lists),
        )


class BeamLister:
    """Its space names each pronunciation by its number, and allows just one."""

    # The scores count as they are. No noise may be heard, and the beams are wide, since the list is all that is kept.
    _OPTIONS = BeamOptions(lm_weight=1, word_bonus=0, silence_cost=0, noise_cost=1e4, beam=60, max_hypotheses=2000)

    def __init__(self, topology: Topology, vocabulary: Vocabulary, space: SearchSpace) -> None:
        self._exact = ExactScorer(topology, vocabulary.first_unit, vocabulary.units)
        self._search = BeamSearch(space, self._OPTIONS, "compiled")

    def find(self, scores: Floats, samples: Floats) -> Listing:
        padded = self._exact.with_silence(scores)
        (result,) = self._search.decode(ScoreBatch(torch.from_numpy(padded[None]), [len(padded)]), Request(1))
        found = np.array(list(map(int, result.graph.words)), np.int32)
        return Listing(found, self._exact.score(self._exact.rows(found), padded), capped=result.stats.capped_frames > 0)
