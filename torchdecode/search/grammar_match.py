"""Says whether speech matches the grammar's best sentence, which a search finds however badly it fits.

A path's shortfall is how far its acoustic score lies below that of each frame's best column. Even the right words fall
short by something in every frame. Speech is no match if any stretch of words and pauses falls short by much more, or
one word by much more than the others, or all words by more than silence would. <GARBAGE> has a column of its own, which
falls short by a fixed amount.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.profile import Allowance, WordAllowance
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.language.grammar.automaton import GARBAGE
from torchdecode.results.records import Transcript
from torchdecode.results.rewording import reworded
from torchdecode.search.core.handover import block_frames
from torchdecode.search.core.result import Partial, Request, result_of
from torchdecode.search.core.search import Search, SearchState, TakesOverlay
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

_KEPT_FRAMES = 16_384  # In a batch. Scores beyond this are computed twice, and not held.
_BLANK_SHORTFALL = 0.1
_PRIOR_FRAMES = 30  # So many of the usual shortfall count among a word's neighbours.


class _Span(NamedTuple):
    """A word or a pause on the best path."""

    frames: int
    shortfall: float
    is_word: bool
    gain: float  # Over silence.


class JudgedSearch:
    """A `Search` of score matrices under a grammar, whose results may be no match."""

    def __init__(self, search: Search, options: SearchOptions) -> None:
        self._search = search
        self._options = options
        self.space = search.space
        self.takes_batches = search.takes_batches

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        if 0 < len(batch.lengths) * batch.frames <= _KEPT_FRAMES and not batch.coarse:
            batch = ScoreBatch(torch.cat(list(batch.blocks(block_frames(batch))), dim=1), batch.lengths)
        batch = self._widened_batch(batch)
        blocks = map(self.best_scores, batch.blocks(block_frames(batch)))
        best = torch.cat([torch.empty(len(batch.lengths), 0, 2, device=batch.device), *blocks], dim=1).cpu().numpy()
        return list(map(self.judged, self._search.decode(batch, request), best))

    def start(self, stride: int | None = None) -> SearchState:
        return _JudgedState(self, self._search.start(stride))

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "JudgedSearch":
        return JudgedSearch(cast(TakesOverlay, self._search).with_overlay(space, overlay), self._options)

    def widened(self, scores: Tensor) -> Tensor:
        """Add the column of <GARBAGE> to a model's scores (..., column), if the grammar has that."""
        if self.space.model_units is None:
            return scores
        garbage = scores.amax(dim=-1) - self._options.profile.garbage_shortfall
        if (blank := self.space.units.blank) is not None:  # One token of it then lasts through a word's blanks.
            garbage = garbage.maximum(scores[..., blank] - _BLANK_SHORTFALL)
        return torch.cat([scores, garbage[..., None]], dim=-1)

    def best_scores(self, scores: Tensor) -> Tensor:
        """Return each frame's (..., 2): of all columns, and of silence's, or else its worst."""
        scores, columns = self.space.units.normalised(scores), self.space.units.silence_columns
        silence = scores[..., columns].amax(dim=-1) if columns else scores.amin(dim=-1)
        return torch.stack([scores.amax(dim=-1), silence], dim=-1)

    def judged(self, transcript: Transcript, best: NDArray[np.float32]) -> Transcript:
        """Return it without words if it is no match. `best` (frame, 2) are from `best_scores`."""
        if transcript.complete:
            profile, spans = self._options.profile, self._spans(transcript, best)
            fits = _every_stretch_fits(spans, profile.no_match) and _every_word_fits(spans, profile.wrong_word)
            gain = sum(span.gain for span in spans if span.is_word)
            if fits and (gain >= 0 or self._options.tolerance == math.inf):
                return transcript
        return dataclasses.replace(reworded(transcript, ()), matched=False)

    def _widened_batch(self, batch: ScoreBatch) -> ScoreBatch:
        if self.space.model_units is None:
            return batch
        wider = batch.scored_by(lambda inputs: self.widened(batch.score(inputs)))
        return wider._replace(coarse=batch.coarse and self._widened_batch(batch.coarse))

    def _spans(self, transcript: Transcript, best: NDArray[np.float32]) -> list[_Span]:
        """Garbage is left out, since it fits whatever was said."""
        result = result_of(transcript)
        spans = []
        for start, end, acoustic, word in result.acoustic_spans():
            shortfall, loss = best[start:end].sum(axis=0, dtype=np.float64) - acoustic
            if word != GARBAGE:
                spans.append(_Span(end - start, shortfall / self._options.tolerance, bool(word), -loss))
        return spans


class _JudgedState:
    def __init__(self, search: JudgedSearch, state: SearchState) -> None:
        self._search = search
        self._state = state
        self._best = [np.empty((0, 2), np.float32)]  # Each frame's score without the grammar.
        self.close = state.close

    def accept(self, frames: NDArray[np.float32]) -> None:
        scores = self._search.widened(torch.from_numpy(frames))
        self._state.accept(scores.numpy())
        self._best.append(self._search.best_scores(scores).numpy())

    def partial(self) -> Partial:
        """No word is stable, since all may yet be no match."""
        return self._state.partial()._replace(stable=0)

    def take_back(self) -> NDArray[np.float32]:
        return np.ascontiguousarray(self._state.take_back()[:, : -1 if self._search.space.model_units else None])

    def finish(self, request: Request) -> Transcript:
        return self._search.judged(self._state.finish(request), np.concatenate(self._best))


def _every_stretch_fits(spans: Sequence[_Span], allowance: Allowance) -> bool:
    excess = 0.0  # Of the worst stretch that ends here.
    for frames, shortfall, *_ in spans:
        excess = max(excess, 0) + shortfall - allowance.for_each_frame * frames
        if excess > allowance.once:
            return False
    return True


def _every_word_fits(spans: Sequence[_Span], allowance: WordAllowance | None) -> bool:
    """The sounds that a wrong word lacks go into the pauses beside it, so those count too, inside the sentence."""
    if allowance is None:
        return True
    places = [place for place, span in enumerate(spans) if span.is_word]
    all_frames = sum(spans[place].frames for place in places) + _PRIOR_FRAMES
    total = sum(spans[place].shortfall for place in places) + _PRIOR_FRAMES * allowance.usual
    for before, place, after in zip([*places[:1], *places], places, [*places[1:], *places[-1:]], strict=False):
        word = spans[place]
        others = (total - word.shortfall) / (all_frames - word.frames)
        pauses = (span for span in spans[before:after] if not span.is_word)
        excess = word.shortfall - (others + allowance.for_each_frame) * word.frames
        if excess + sum(max(pause.shortfall - others * pause.frames, 0) for pause in pauses) > allowance.once:
            return False
    return True
