"""Runs both passes over a batch."""

import dataclasses
import time

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.results.records import Transcript
from torchdecode.search.core.result import Request, SearchResult
from torchdecode.search.engines import Searchers
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.lm_look_ahead import as_bigram
from torchdecode.search.space.network import LOWEST_SCORE
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.two_pass.branches import branch_graph
from torchdecode.search.two_pass.depth_first import DepthFirst


class TwoPass(Searchers):
    """Its own beam search, with the fine scores and the whole LM, serves if no path of the graph survives."""

    def __init__(
        self, space: SearchSpace, options: SearchOptions, engine: str, base: "tuple[Searchers, Overlay] | None" = None
    ) -> None:
        super().__init__(space, options, engine, base)
        self._idle_second_passes: list[DepthFirst] = []
        if base and isinstance(base[0], TwoPass):
            self._ranged_nodes: NDArray[np.void] = base[0]._ranged_nodes
            coarse = dataclasses.replace(space, leaf_ngram=base[0]._first.space.leaf_ngram)
            self._first: Searchers = base[0]._first.with_overlay(coarse, base[1])
        else:
            self._ranged_nodes = space.network.nodes
            coarse = space if space.grammar else dataclasses.replace(space, leaf_ngram=as_bigram(space.leaf_ngram))
            self._first = Searchers(coarse, options, engine)

    def search(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        drafts = self.first_pass(batch, request)
        try:
            second_pass = self._idle_second_passes.pop()
        except IndexError:
            second_pass = DepthFirst(self.space, self.options, self._ranged_nodes)
        transcripts = []
        for item, draft in enumerate(drafts):
            alone = batch.select([item])
            revised = self._revise(second_pass, draft, alone, request) if draft.complete else None
            transcripts.append(revised or super().search(alone, request)[0])
        self._idle_second_passes.append(second_pass)
        return transcripts

    def first_pass(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        """A CTC model's scores are coarse already, once the beam search has thinned them out."""
        coarse = batch if self.space.is_ctc else batch.coarse or _halved(batch)
        return self._first.search(coarse, request._replace(nbest=1))

    def _revise(
        self, second_pass: DepthFirst, draft: Transcript, batch: ScoreBatch, request: Request
    ) -> Transcript | None:
        seconds, first = draft.stats.search_seconds - time.thread_time(), draft.details
        assert isinstance(first, SearchResult)

        def fine_scores(start: int, count: int) -> NDArray[np.float32]:
            nonlocal seconds
            seconds += time.thread_time()  # The acoustic model's time is not the search's.
            scores = batch.block(start, count)[0]
            scores = _normalised(scores) if self.space.is_ctc else scores
            seconds -= time.thread_time()
            return scores.cpu().numpy()

        segments = second_pass.search(branch_graph(first, ordered=self.options.branch_ordering), fine_scores)
        if segments is None:
            return None
        result = dataclasses.replace(first, traced=segments, trace_all=None, places=None, request=request)
        effort = dataclasses.replace(
            draft.stats, search_seconds=seconds + time.thread_time(), paths_extended=second_pass.paths_extended
        )
        return result.transcript(effort, complete=True)


def _halved(batch: ScoreBatch) -> ScoreBatch:
    """Score every second frame, and let it stand for the next too. Searches take their blocks from even frames."""

    def score(inputs: Tensor) -> Tensor:
        return batch.score(inputs[:, ::2]).repeat_interleave(2, dim=1)[:, : inputs.shape[1]]

    return batch._replace(score=score)


def _normalised(scores: Tensor) -> Tensor:
    return scores - torch.logsumexp(scores, dim=1, keepdim=True).clamp(min=float(LOWEST_SCORE))
