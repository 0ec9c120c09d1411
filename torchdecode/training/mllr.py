"""Affine maps that make a speaker likeliest: fMLLR of the features (Gales), MLLR of the means (Leggetter, Woodland)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdecode.acoustic.features.front_end import affine
from torchdecode.acoustic.hmm.gaussians import DiagonalMixtures, FeatureGradient
from torchdecode.base.kernels.products import matmul

_PRIOR_FRAMES = 300.0  # The features as they are count as this many frames, so a little speech moves them little.
_PRIOR_PHONE_FRAMES = 150.0  # Likewise for each phone's means.
_SWEEPS = 20  # Over the rows of a transform, each of which depends on the others.
_RIDGE = 1e-4  # Keeps the equations of a phone that was never heard solvable.


class FmllrCounts:
    """Row `w` of a transform gains `w @ linear - w @ quadratic @ w / 2`, and the whole `frames * ln |det|`."""

    def __init__(self, size: int) -> None:
        self.identity = torch.eye(size, size + 1, dtype=torch.float64)
        self._linear = torch.zeros_like(self.identity)
        self.frames = 0.0
        self._quadratic = torch.zeros(size, size + 1, size + 1, dtype=torch.float64)

    def add(self, features: Tensor, transform: Tensor, feature_gradient: FeatureGradient, weights: Tensor) -> None:
        """`feature_gradient` is on the features (frame, feature) as `transform` maps them. weights: (frame,)."""
        targets = feature_gradient.gradient + feature_gradient.curvature * affine(features, transform)
        extended = pad(features, (0, 1), value=1.0)
        weighted = extended * weights[:, None]
        self._linear += matmul(targets.T, weighted).cpu()
        self._quadratic += matmul((feature_gradient.curvature.T[..., None] * weighted).mT, extended).cpu()
        self.frames += float(weights.sum())

    def solve(self, start: Tensor) -> Tensor:
        """Find each row in turn, given the others."""
        size = len(self.identity)
        prior = _PRIOR_FRAMES / self.frames * self._quadratic.diagonal(dim1=1, dim2=2)
        inverses = torch.linalg.inv(self._quadratic + prior.clamp(min=1e-6).diag_embed())
        linear = self._linear + prior * self.identity
        transform = start.cpu().double().clone()
        for row in list(range(size)) * _SWEEPS:
            cofactors = pad(torch.linalg.inv(transform[:, :size])[:, row], (0, 1))
            direction = inverses[row] @ cofactors
            square = cofactors @ direction
            slope = linear[row] @ direction
            # Of the two roots, the one that keeps the determinant's sign.
            step = ((slope**2 + 4 * square * self.frames).sqrt() - slope) / (2 * square)
            transform[row] = step * direction + inverses[row] @ linear[row]
        return transform.to(start)


def mean_steps(mixtures: DiagonalMixtures, counts: Tensor, codebook_phones: Tensor, phones: int) -> Tensor:
    """Return `Adaptation.mean_steps` for what `mixtures.count` gave. Each row is a weighted least-squares fit."""
    all_means, all_precisions = mixtures.means_and_precisions()
    parts = all_means, all_precisions, counts
    _, streams, _, width = all_means.shape
    steps = torch.zeros(phones, streams, width, width + 1)
    for phone in codebook_phones.unique():
        means, precisions, own = (
            part[codebook_phones == phone].transpose(0, 1).flatten(1, 2).double() for part in parts
        )
        frames = own[..., -1:]
        sums = own[..., width:-1]
        extended = pad(means, (0, 1), value=1.0)
        weights = frames * precisions + _PRIOR_PHONE_FRAMES / means.shape[1] * precisions.median(1, keepdim=True).values
        quadratic = (weights.mT[..., None] * extended[:, None]).mT @ extended[:, None]
        linear = ((sums - frames * means) * precisions).mT @ extended
        steps[phone] = torch.linalg.solve(quadratic + _RIDGE * torch.eye(width + 1).to(quadratic), linear).cpu()
    return steps
