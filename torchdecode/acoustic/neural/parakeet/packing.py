"""Several recordings' frames as the rows of one matrix, so that a product spends nothing on padding."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


class Packing:
    def __init__(self, lengths: Sequence[int], device: torch.device) -> None:
        self.lengths = list(lengths)
        self.longest = max(self.lengths)
        self.starts = np.cumsum([0, *lengths])  # And the end of the last.
        self._device = device

    @cached_property
    def inside(self) -> Tensor:
        """bool (batch, frame): what is not padding."""
        return self._inside.to(self._device)

    def halved(self) -> "Packing":
        return Packing([(length + 1) // 2 for length in self.lengths], self._device)

    def padded(self, rows: Tensor) -> Tensor:
        """Return (batch, frame, ...), with zeros for padding."""
        padded = rows.new_zeros(len(self.lengths) * self.longest, *rows.shape[1:])
        return padded.index_copy_(0, self._places, rows).view(-1, self.longest, *rows.shape[1:])

    def packed(self, padded: Tensor) -> Tensor:
        return padded[:, : self.longest].flatten(end_dim=1).index_select(0, self._places)

    @cached_property
    def _inside(self) -> Tensor:
        return torch.arange(self.longest) < torch.tensor(self.lengths)[:, None]

    @cached_property
    def _places(self) -> Tensor:
        return self._inside.flatten().nonzero()[:, 0].to(self._device)
