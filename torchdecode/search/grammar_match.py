"""Says whether speech matches the grammar's best sentence, which a search finds however badly it fits.

A path's shortfall is how far its acoustic score lies below that of each frame's best column. Even the right words fall
short by something in every frame. Speech is no match if any stretch of words and pauses falls short by much more.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Transcript, Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.core.handover import BLOCK_FRAMES
from torchdecode.search.core.result import Request, SearchResult
from torchdecode.search.space.space import SearchSpace

_KEPT_FRAMES = 16_384  # In a batch. Scores beyond this are computed twice, and not held.


class _Allowance(NamedTuple):
    for_each_frame: float
    once: float


_HMM, _CTC = _Allowance(5.0, 110.0), _Allowance(0.1, 18.0)


@dataclasses.dataclass(frozen=True)
class _Judged:
    """The details of a transcript, with the grammar's tags, and without words if it is no match."""

    found: SearchResult
    matched: bool
    others: tuple[Sentence, ...]

    @property
    def words(self) -> tuple[Word, ...]:
        return self.found.words if self.matched else ()

    @property
    def graph(self) -> WordGraph:
        return self.found.graph


def search_and_judge(
    search: Callable[[ScoreBatch, Request], list[Transcript]],
    space: SearchSpace,
    tolerance: float,
    batch: ScoreBatch,
    request: Request,
) -> list[Transcript]:
    if 0 < len(batch.lengths) * batch.frames <= _KEPT_FRAMES and not batch.coarse:
        batch = ScoreBatch(torch.cat(list(batch.blocks(BLOCK_FRAMES)), dim=1), batch.lengths)
    blocks = (best_scores(block, space) for block in batch.blocks(BLOCK_FRAMES))
    best = torch.cat([torch.empty(len(batch.lengths), 0, device=batch.device), *blocks], dim=1).cpu().numpy()
    return [judge(one, own, space, tolerance) for one, own in zip(search(batch, request), best, strict=True)]


def best_scores(scores: Tensor, space: SearchSpace) -> Tensor:
    """Return each frame's."""
    return (scores.log_softmax(dim=-1) if space.is_ctc else scores).amax(dim=-1)


def judge(transcript: Transcript, best: NDArray[np.float32], space: SearchSpace, tolerance: float) -> Transcript:
    sums = np.r_[0, best.cumsum(dtype=np.float64)]
    found, grammar, allowance = transcript.details, space.grammar, _CTC if space.is_ctc else _HMM
    assert isinstance(found, SearchResult) and grammar
    excesses = (
        (sums[end] - sums[start] - acoustic) / tolerance - allowance.for_each_frame * (end - start)
        for start, end, acoustic in found.acoustic_spans()
    )
    stretches = itertools.accumulate(excesses, lambda before, excess: max(before, 0) + excess)
    if not transcript.complete or max(stretches, default=0) > allowance.once:
        return dataclasses.replace(transcript, text="", matched=False, details=_Judged(found, False, ()))
    others = tuple(dataclasses.replace(one, tags=grammar.tags(one.text.split())) for one in found.others)
    tags = grammar.tags(transcript.text.split())
    return dataclasses.replace(transcript, tags=tags, details=_Judged(found, True, others))
