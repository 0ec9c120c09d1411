"""Columns beyond a model's own, for the parts of a graph that stand for no one state or token."""

import math
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.units import Units

# What a wildcard falls short by in each frame, as a share of the filler's. It must beat that, but not its neighbours.
_WILDCARD_SHARES = {"CTC": 0.5, "HMM": 0.9}


class Extra(IntEnum):
    """They follow the model's columns, in this order."""

    BEST = 0
    GAP = 1  # Silence or noise; for CTC a blank, a separator or punctuation.
    WILDCARD = 2  # Any sound of a word that can be neither spelled nor guessed.
    FILLER = 3  # Any speech at a cost, or a gap. It is the garbage model that a text must beat.
    WORD_EDGE = 4  # For CTC: a token that shows that a word has ended.

    def of(self, units: Units) -> int:
        return units.columns + self


class ExtraColumns:
    def __init__(self, units: Units, filler_shortfall: float) -> None:
        self._filler_shortfall = filler_shortfall
        self._wildcard_shortfall = _WILDCARD_SHARES[units.KIND] * filler_shortfall
        is_speech = np.zeros(units.columns, bool)
        is_edge = np.zeros(units.columns, bool)
        if isinstance(units, Tokens):
            for token, piece in units.pieces.items():
                is_speech[token] = piece.is_spoken
                is_edge[token] = piece.space_before or not is_speech[token]
        else:
            assert isinstance(units, Topology)
            is_speech = ~np.isin(units.state_phones, list(units.fillers))
        self._gaps = torch.from_numpy(np.flatnonzero(~is_speech))
        self._edges = torch.from_numpy(np.flatnonzero(is_edge))

    def add(self, scores: Tensor) -> Tensor:
        """Return (frame, column + extra) for scores (frame, column)."""
        best = scores.amax(dim=1)
        gap = _best_of(scores, self._gaps)
        extras = {
            Extra.BEST: best,
            Extra.GAP: gap,
            Extra.WILDCARD: best - self._wildcard_shortfall,
            Extra.FILLER: torch.maximum(gap, best - self._filler_shortfall),
            Extra.WORD_EDGE: _best_of(scores, self._edges),
        }
        return torch.cat([scores, *(extras[one][:, None] for one in Extra)], dim=1)


def _best_of(scores: Tensor, columns: Tensor) -> Tensor:
    if not len(columns):
        return scores.new_full(scores.shape[:1], -math.inf)
    return scores.index_select(1, columns.to(scores.device)).amax(dim=1)
