"""The three ways to list the pronunciations that one word may be."""

from functools import cached_property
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
from torchdecode.search.isolated.exact import ExactScorer, Row
from torchdecode.search.isolated.options import SyllabicOptions
from torchdecode.search.isolated.vocabulary import Vocabulary
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.space import SearchSpace

Floats = NDArray[np.float32]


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
