"""Says whether speech matches the grammar's best sentence, which a search finds however badly it fits.

A path's shortfall is how far its acoustic score lies below that of each frame's best column. Even the right words fall
short by something in every frame. Speech is no match if any stretch of words and pauses falls short by much more.
"""

import dataclasses
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Transcript, Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.core.handover import block_frames
from torchdecode.search.core.result import Partial, Request, SearchResult, result_of
from torchdecode.search.core.search import Search, SearchState, TakesOverlay
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

_KEPT_FRAMES = 16_384  # In a batch. Scores beyond this are computed twice, and not held.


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


class JudgedSearch:
    """A `Search` of score matrices under a grammar, whose results may be no match."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self.space = search.space
        self.takes_batches = search.takes_batches

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        if 0 < len(batch.lengths) * batch.frames <= _KEPT_FRAMES and not batch.coarse:
            batch = ScoreBatch(torch.cat(list(batch.blocks(block_frames(batch))), dim=1), batch.lengths)
        blocks = (_best_scores(block, self.space) for block in batch.blocks(block_frames(batch)))
        best = torch.cat([torch.empty(len(batch.lengths), 0, device=batch.device), *blocks], dim=1).cpu().numpy()
        transcripts = self._search.decode(batch, request)
        return [_judge(transcript, own, self.space) for transcript, own in zip(transcripts, best, strict=True)]

    def start(self, stride: int | None = None) -> SearchState:
        return _JudgedState(self._search.start(stride), self.space)

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "JudgedSearch":
        return JudgedSearch(cast(TakesOverlay, self._search).with_overlay(space, overlay))


class _JudgedState:
    def __init__(self, state: SearchState, space: SearchSpace) -> None:
        self._state = state
        self._space = space
        self._best = [np.empty(0, np.float32)]  # Each frame's score without the grammar.
        self.take_back = state.take_back
        self.close = state.close

    def accept(self, frames: NDArray[np.float32]) -> None:
        self._state.accept(frames)
        self._best.append(_best_scores(torch.from_numpy(frames), self._space).numpy())

    def partial(self) -> Partial:
        """No word is stable, since all may yet be no match."""
        return self._state.partial()._replace(stable=0)

    def finish(self, request: Request) -> Transcript:
        return _judge(self._state.finish(request), np.concatenate(self._best), self._space)


def _best_scores(scores: Tensor, space: SearchSpace) -> Tensor:
    """Return each frame's."""
    return space.units.normalised(scores).amax(dim=-1)


def _judge(transcript: Transcript, best: NDArray[np.float32], space: SearchSpace) -> Transcript:
    """Return the transcript with the grammar's tags, or without words. `best` (frame,) are from `_best_scores`."""
    grammar = space.grammar
    assert grammar
    result = result_of(transcript)
    if not transcript.complete or not _matches(result, best):
        return dataclasses.replace(transcript, text="", matched=False, details=_Judged(result, False, ()))
    others = tuple(dataclasses.replace(one, tags=grammar.tags(one.text.split())) for one in result.others)
    tags = grammar.tags(transcript.text.split())
    return dataclasses.replace(transcript, tags=tags, details=_Judged(result, True, others))


def _matches(result: SearchResult, best: NDArray[np.float32]) -> bool:
    allowance = result.options.profile.no_match
    best_so_far = np.r_[0, best.cumsum(dtype=np.float64)]
    excess = 0.0  # Of the worst stretch that ends here.
    for start, end, acoustic in result.acoustic_spans():
        shortfall = (best_so_far[end] - best_so_far[start] - acoustic) / result.options.tolerance
        excess = max(excess, 0) + (shortfall - allowance.for_each_frame * (end - start))
        if excess > allowance.once:
            return False
    return True
