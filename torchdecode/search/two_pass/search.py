"""The two passes as a `Search`."""

import dataclasses
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.kernels.buffers import Pool
from torchdecode.results.records import Transcript
from torchdecode.search.beam.search import BeamSearch
from torchdecode.search.core.best_path import best_path
from torchdecode.search.core.blanks import temperatures
from torchdecode.search.core.result import Request, SearchResult, result_of
from torchdecode.search.core.search import SearchState, cannot_stream
from torchdecode.search.space.lm_look_ahead import as_bigram
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.two_pass.buckets import branch_graph
from torchdecode.search.two_pass.depth_first import DepthFirst
from torchdecode.search.two_pass.options import TwoPassOptions


class _Passes(NamedTuple):
    first: BeamSearch  # With a bigram.
    fallback: BeamSearch  # With the fine scores and the whole LM. It serves if no path of the lattice survives.
    ranged_nodes: NDArray[np.void]  # The network's, before any look-ahead took their ranges of leaves away.


class TwoPassSearch:
    def __init__(self, space: SearchSpace, options: TwoPassOptions, engine: str, passes: _Passes | None = None) -> None:
        if passes is None:
            coarse = space if space.grammar else dataclasses.replace(space, leaf_ngram=as_bigram(space.leaf_ngram))
            fallback = BeamSearch(space, options, engine)
            # Where each token is a branch, no range says which leaf comes next.
            ranged = space.with_unigram_look_ahead(0) if space.splits_words else space
            passes = _Passes(BeamSearch(coarse, options, engine), fallback, ranged.network.nodes)
        self.space = passes.fallback.space
        self._options = options
        self._engine = engine
        self._passes = passes
        self._second_passes = Pool(partial(DepthFirst, self.space, options, passes.ranged_nodes))

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        drafts = self.first_pass(batch, request)
        transcripts = []
        with self._second_passes.borrowed() as second_pass:
            for item, draft in enumerate(drafts):
                alone = batch.select([item])
                revised = self._revise(second_pass, draft, alone, request) if draft.complete else None
                transcripts.append(revised or self._passes.fallback.decode(alone, request)[0])
        return transcripts

    def start(self, stride: int | None = None) -> SearchState:
        raise cannot_stream(self._options.SEARCH)

    def takes_batches(self, device: torch.device) -> bool:
        return self._passes.first.takes_batches(device)

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "TwoPassSearch":
        first, fallback, ranged_nodes = self._passes
        coarse = dataclasses.replace(space, leaf_ngram=first.space.leaf_ngram)
        passes = _Passes(first.with_overlay(coarse, overlay), fallback.with_overlay(space, overlay), ranged_nodes)
        return TwoPassSearch(space, self._options, self._engine, passes)

    def first_pass(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        return self._passes.first.decode(self.space.units.coarse(batch), request._replace(nbest=1))

    def _revise(
        self, second_pass: DepthFirst, draft: Transcript, batch: ScoreBatch, request: Request
    ) -> Transcript | None:
        started = time.thread_time()
        scoring_seconds = 0.0  # The acoustic model's time is not the search's.
        fine = self._tempered(batch)

        def fine_scores(first: int, count: int) -> NDArray[np.float32]:
            nonlocal scoring_seconds
            asked = time.thread_time()
            scores = fine.block(first, count)[0]
            scoring_seconds += time.thread_time() - asked
            return scores.cpu().numpy()

        graph = branch_graph(result_of(draft), ordered=self._options.branch_ordering)
        segments = second_pass.search(graph, fine_scores)
        if segments is None:
            return None
        result = SearchResult(
            best_path(segments, self.space.words), segments.view, None, self.space.words, self._options, request
        )
        seconds = draft.stats.search_seconds + time.thread_time() - started - scoring_seconds
        effort = dataclasses.replace(draft.stats, search_seconds=seconds, paths_extended=second_pass.paths_extended)
        return result.transcript(effort, complete=True)

    def _tempered(self, batch: ScoreBatch) -> ScoreBatch:
        """Return the scores on the first pass's scale, with none ruled out."""
        units = self.space.units
        if units.blank is None or self._options.max_temperature == 1:
            return batch.scored_by(lambda inputs: units.normalised(batch.score(inputs)))
        scores = units.normalised(batch.block(0, batch.frames))
        return ScoreBatch(scores / temperatures(scores, units.blank, self._options.max_temperature), batch.lengths)
