"""The trained part of a hybrid model: from an encoder's features to the posteriors of tied states."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdecode.acoustic.neural.encoder import inside


class HeadShape(NamedTuple):
    features: int
    width: int = 256
    blocks: int = 3
    reach: int = 3  # The frames on each side that a block reads.
    expansion: int = 2  # Of the width, inside a block.
    stride: int = 1  # The frames that it makes of each row of features.


class Head(nn.Module):
    """Standardises the features, and then mixes in neighbouring frames, by blocks like ConvNeXt's."""

    mean: Tensor
    gain: Tensor
    offsets: Tensor
    scale: Tensor

    def __init__(self, shape: HeadShape, states: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("mean", torch.zeros(shape.features))
        self.register_buffer("gain", torch.ones(shape.features))
        self.register_buffer("offsets", torch.zeros(states))
        self.register_buffer("scale", torch.ones(1))
        self.dropout = nn.Dropout(dropout)
        self.projection = nn.Linear(shape.features, shape.stride * shape.width)
        self.blocks = nn.ModuleList(_Block(shape, dropout) for _ in range(shape.blocks))
        self.norm = nn.LayerNorm(shape.width)
        self.logits = nn.Linear(shape.width, states)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Return what `logits` and `scores` take, (batch, frame, width), for features (batch, row, feature)."""
        hidden = self.projection(self.dropout((features - self.mean) * self.gain))
        hidden = hidden.unflatten(2, (self.shape.stride, -1)).flatten(1, 2)
        is_inside = inside(lengths, hidden.shape[1], features.device)[..., None]
        for block in self.blocks if features.shape[1] else ():
            hidden = hidden + block(hidden.where(is_inside, 0))
        output: Tensor = self.dropout(self.norm(hidden))
        return output

    def scores(self, hidden: Tensor) -> Tensor:
        """Return scale * (ln posterior + offset). The offsets take out the states' priors, in part."""
        log_posteriors: Tensor = self.logits(hidden).float().log_softmax(dim=-1)
        return log_posteriors.add_(self.offsets).mul_(self.scale)


class _Block(nn.Module):
    def __init__(self, shape: HeadShape, dropout: float) -> None:
        super().__init__()
        width = shape.width
        inner = shape.expansion * width
        # In two dimensions, since only there can torch leave the channels last, which is several times as fast.
        self.over_time = nn.Conv2d(width, width, (1, 2 * shape.reach + 1), padding=(0, shape.reach), groups=width)
        self.over_channels = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, inner), nn.GELU(), nn.Linear(inner, width), nn.Dropout(dropout)
        )

    def forward(self, hidden: Tensor) -> Tensor:
        mixed = self.over_time(hidden[:, None].permute(0, 3, 1, 2))[:, :, 0].mT
        output: Tensor = self.over_channels(hidden + mixed)
        return output
