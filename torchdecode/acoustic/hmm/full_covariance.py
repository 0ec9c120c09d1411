"""Emissions with full covariances, as in the syllabic and the word-graph paper: one for each phone, or one for all."""

import math

import torch
from torch import Tensor, nn

from torchdecode.acoustic.hmm.gaussians import FeatureGradient, check_features, log_sum
from torchdecode.base.kernels.products import einsum, matmul


class SharedCovarianceMixtures(nn.Module):
    """All the Gaussians of a phone's states have one covariance, so a frame's quadratic term is found once for each."""

    whitening: Tensor  # (phone, feature, feature): times its transpose, the precision
    slopes: Tensor  # (state, gaussian, feature)
    constants: Tensor  # (state, gaussian), with the weights
    phones: Tensor  # (state,)

    def __init__(self, weights: Tensor, means: Tensor, covariances: Tensor, phones: Tensor) -> None:
        super().__init__()
        whitening = _whitening(covariances)
        white_means = means.double() @ whitening[phones]
        heights = whitening.diagonal(dim1=1, dim2=2).log().sum(dim=1) - 0.5 * means.shape[2] * math.log(2 * math.pi)
        constants = weights.log() + heights[phones, None] - 0.5 * white_means.square().sum(dim=2)
        self.register_buffer("whitening", whitening.float())
        self.register_buffer("slopes", (white_means @ whitening[phones].mT).float())
        self.register_buffer("constants", constants.float())
        self.register_buffer("phones", phones.long())

    def forward(self, features: Tensor) -> Tensor:
        """Return float32 log likelihoods (batch, frame, state) for features (batch, frame, feature)."""
        features = check_features(features, self.slopes.shape[2])
        linear = einsum("...d,sgd->...gs", features, self.slopes) + self.constants.T
        return log_sum(linear, dim=-2) + self.quadratic(features)[..., self.phones]

    def quadratic(self, features: Tensor) -> Tensor:
        """Return the term (..., phone) that does not depend on the mean."""
        return -0.5 * einsum("...d,pde->...pe", features, self.whitening).square().sum(dim=-1)

    def feature_gradient(self, features: Tensor, states: Tensor) -> FeatureGradient:
        slopes = self.slopes[states]
        precisions = matmul(self.whitening, self.whitening.mT)[self.phones[states]]
        shares = (matmul(slopes, features[..., None]).squeeze(2) + self.constants[states]).softmax(dim=1)
        gradient = (matmul(shares[:, None], slopes) - matmul(features[:, None], precisions)).squeeze(1)
        spread = precisions.diagonal(dim1=1, dim2=2).rsqrt()
        curvature = matmul(precisions.abs(), spread[..., None]).squeeze(2) / spread  # Gershgorin's bound.
        return FeatureGradient(gradient, curvature)


class QuantisedEmissions(nn.Module):
    """A frame counts as its nearest code, under one covariance. `weights` are (state, code) probabilities."""

    slopes: Tensor  # (code, feature)
    constants: Tensor  # (code,)
    log_weights: Tensor  # (code, state)

    def __init__(self, weights: Tensor, codes: Tensor, covariance: Tensor) -> None:
        super().__init__()
        slopes = torch.linalg.solve(covariance.double(), codes.double().T).T
        self.register_buffer("slopes", slopes.float())
        self.register_buffer("constants", -0.5 * (slopes * codes).sum(dim=1).float())
        self.register_buffer("log_weights", weights.float().log().T.contiguous())

    def forward(self, features: Tensor) -> Tensor:
        """Return float32 log probabilities (batch, frame, state) for features (batch, frame, feature)."""
        return self.log_weights[self.nearest(features)]

    def nearest(self, features: Tensor) -> Tensor:
        return (matmul(check_features(features, self.slopes.shape[1]), self.slopes.T) + self.constants).argmax(dim=-1)


def _whitening(covariances: Tensor) -> Tensor:
    whitening: Tensor = torch.linalg.inv(torch.linalg.cholesky(covariances.double())).mT
    return whitening
