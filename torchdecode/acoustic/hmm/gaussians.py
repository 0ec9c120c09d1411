"""Gaussian mixture (GMM) emissions as matrix products."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdecode.acoustic.hmm.selection import SELECTED, SelectionTables, make_tables, score_selected
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import kernel_or_twin
from torchdecode.base.kernels.products import einsum, matmul

VARIANCE_FLOOR = 1e-4  # Sphinx's default.
_TILE = 32  # States that a GPU mixes side by side.
_IMPOSSIBLE = -1e30  # Finite, since it goes through a matrix product.
_LEAST_SHARE = 1e-10  # Of a frame, for a Gaussian. Smaller ones would make slow denormals.
_UNDERFLOW = -50.0  # Densities further than this below the best change no sum, and would make slow denormals.


class Gaussians(NamedTuple):
    """Diagonal Gaussians. Each field has one (codebook, gaussian, dimension) array for each stream."""

    means: Sequence[NDArray[np.float32]]
    variances: Sequence[NDArray[np.float32]]


class FeatureGradient(NamedTuple):
    """How the log likelihood of each frame's state changes with its features. Both are (frame, feature)."""

    gradient: Tensor
    curvature: Tensor  # A move by d gains at least the sum of gradient * d - curvature * d * d / 2.


def check_features(features: Tensor, size: int) -> Tensor:
    if features.ndim < 2 or features.shape[-1] != size:
        raise ArgumentError(f"features must have the shape (batch, frame, {size}), got {tuple(features.shape)}")
    return features.float()


def log_sum(densities: Tensor, dim: int) -> Tensor:
    best = densities.amax(dim=dim, keepdim=True)
    return (densities - best).clamp_(min=_UNDERFLOW).exp_().sum(dim=dim).log() + best.squeeze(dim)


class DiagonalMixtures(nn.Module):
    """A log density is linear in (x * x, x, 1), so one matrix product gives them all."""

    coefficients: Tensor  # (codebook, stream, term, gaussian)
    codebooks: Tensor  # (state,)

    def __init__(self, gaussians: Gaussians, codebooks: NDArray[np.int32]) -> None:
        super().__init__()
        self.register_buffer("codebooks", torch.tensor(codebooks))
        self.stream_sizes = [means.shape[2] for means in gaussians.means]
        self.register_buffer("coefficients", torch.tensor(_coefficients(gaussians, max(self.stream_sizes))))

    def _frames(self, features: Tensor) -> Tensor:
        return check_features(features, sum(self.stream_sizes)).flatten(end_dim=-2)

    def feature_gradient(self, features: Tensor, states: Tensor) -> FeatureGradient:
        terms = self._terms(features)
        expected = torch.empty_like(terms)  # The Gaussians' coefficients, each by its share of the frame.
        for codebook, own, shares in self._shares(terms, states):
            expected[:, own] = matmul(shares, self.coefficients[codebook].mT)

        def by_feature(first_term: int) -> Tensor:
            streams = zip(expected, self.stream_sizes, strict=True)
            return torch.cat([stream[:, first_term : first_term + size] for stream, size in streams], dim=1)

        squares = by_feature(0)
        slopes = by_feature(max(self.stream_sizes))
        return FeatureGradient(slopes + 2 * squares * features, -2 * squares)

    def count(self, features: Tensor, states: Tensor, weights: Tensor) -> Tensor:
        """Return (codebook, stream, gaussian, term) sums over frames with these states and weights."""
        terms = self._terms(features)
        counts = torch.zeros_like(self.coefficients).mT
        for codebook, own, shares in self._shares(terms, states):
            counts[codebook] = matmul(shares.mT, terms[:, own] * weights[own, None])
        return counts

    def means_and_precisions(self) -> tuple[Tensor, Tensor]:
        """Both are (codebook, stream, gaussian, dimension)."""
        squares, slopes = self.coefficients.mT[..., :-1].chunk(2, dim=3)
        return (-0.5 * slopes / squares).nan_to_num(), -2 * squares

    def move_means(self, steps: Tensor) -> None:
        means, precisions = self.means_and_precisions()
        constants = -(precisions * steps * (means + steps / 2)).sum(dim=3, keepdim=True)
        self.coefficients = self.coefficients + torch.cat([0 * steps, precisions * steps, constants], dim=3).mT

    def _log_weights(self, states: Tensor) -> Tensor:
        """Return (stream, gaussian, frame)."""
        raise NotImplementedError

    def _by_twin(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def _by_triton(self, terms: Tensor) -> Tensor:
        """Return (frame, state)."""
        raise NotImplementedError

    def _on_any_device(self, features: Tensor) -> Tensor:
        if features.requires_grad or not features.numel():
            return self._by_twin(features)
        return kernel_or_twin(
            features.device,
            lambda: _unflattened(self._by_triton(self._terms(features)), features),
            lambda: self._by_twin(features),
        )

    def _shares(self, terms: Tensor, states: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield each codebook, which frames are its own, and (stream, frame, gaussian) shares of them."""
        codebooks = self.codebooks[states]
        for codebook in codebooks.unique():
            own = codebooks == codebook
            densities = matmul(terms[:, own], self.coefficients[codebook])
            shares = (densities + self._log_weights(states[own]).mT).softmax(dim=2)
            yield codebook, own, shares.where(shares > _LEAST_SHARE, 0)

    def _terms(self, features: Tensor) -> Tensor:
        """Return (stream, frame, term) for features (..., feature). Narrow streams are filled with zeros."""
        width = max(self.stream_sizes)
        parts = self._frames(features).split(self.stream_sizes, dim=1)
        streams = torch.stack([nn.functional.pad(part, (0, width - part.shape[1])) for part in parts])
        return torch.cat([streams.square(), streams, torch.ones_like(streams[..., :1])], dim=2)


class ContinuousMixtures(DiagonalMixtures):
    """Every state has a codebook of its own. `weights` are (stream, gaussian, state) probabilities."""

    log_weights: Tensor

    def __init__(self, gaussians: Gaussians, weights: NDArray[np.float32]) -> None:
        super().__init__(gaussians, np.arange(weights.shape[2], dtype=np.int32))
        self.register_buffer("log_weights", torch.tensor(weights).log()[:, None])

    def forward(self, features: Tensor) -> Tensor:
        """Return float32 log likelihoods (batch, frame, state) for features (batch, frame, feature)."""
        return self._on_any_device(features)

    def _by_twin(self, features: Tensor) -> Tensor:
        densities = einsum("sft,cstg->sfgc", self._terms(features), self.coefficients) + self.log_weights
        return _unflattened(log_sum(densities, dim=2).sum(dim=0), features)

    def _by_triton(self, terms: Tensor) -> Tensor:
        from torchdecode.acoustic.hmm.gaussians_cuda import continuous_scores

        return continuous_scores(terms, self.coefficients, self.log_weights)

    def _log_weights(self, states: Tensor) -> Tensor:
        return self.log_weights[:, 0, :, states]


class TiedMixtures(DiagonalMixtures):
    """States share codebooks: one for each phone (phonetically tied), or one for all (semi-continuous).

    `weights` are (stream, gaussian, state) probabilities, and `codebooks` gives each state's.
    """

    weights: Tensor
    grouped_states: Tensor  # (state,) sorted by codebook
    tiles: Tensor  # (tile, _TILE) states of one codebook. Its last tile is filled up with repeats.

    def __init__(self, gaussians: Gaussians, weights: NDArray[np.float32], codebooks: NDArray[np.int32]) -> None:
        super().__init__(gaussians, codebooks)
        self.register_buffer("weights", torch.from_numpy(weights))
        self.register_buffer("grouped_states", torch.from_numpy(np.argsort(codebooks, kind="stable")))
        self._group_sizes = np.bincount(codebooks, minlength=len(self.coefficients)).tolist()
        self.register_buffer("tiles", torch.from_numpy(_in_tiles(codebooks)), persistent=False)
        self._tables = self._make_tables()

    def forward(self, features: Tensor) -> Tensor:
        """Return float32 log likelihoods (batch, frame, state) for features (batch, frame, feature).

        Only a codebook's best Gaussians are summed: by a kernel on a CPU or with Triton, and otherwise by `products`.
        """
        if features.device.type != "cpu" or features.requires_grad:
            return self._on_any_device(features)
        frames = self._frames(features)
        scores = np.empty((len(frames), self.weights.shape[2]), np.float32)  # NumPy asks for huge pages.
        score_selected(self._tables, frames.numpy(), scores)
        return _unflattened(torch.from_numpy(scores), features)

    def move_means(self, steps: Tensor) -> None:
        super().move_means(steps)
        self._tables = self._make_tables()

    def _make_tables(self) -> SelectionTables:
        coefficients, weights, codebooks = (
            one.cpu().numpy() for one in (self.coefficients, self.weights, self.codebooks)
        )
        return make_tables(coefficients, self.stream_sizes, weights, codebooks)

    def _log_weights(self, states: Tensor) -> Tensor:
        return self.weights[..., states].log()

    def _by_twin(self, features: Tensor) -> Tensor:
        return self.products(features, SELECTED)

    def _by_triton(self, terms: Tensor) -> Tensor:
        from torchdecode.acoustic.hmm.gaussians_cuda import tied_scores

        return tied_scores(terms, self.coefficients, self.weights, self.tiles, self.codebooks)

    def products(self, features: Tensor, selected: int | None = None) -> Tensor:
        """Like `forward`, by matrix products. With no limit on the Gaussians `selected`, the scores are exact."""
        terms = self._terms(features)
        scores = terms.new_empty(terms.shape[1], self.weights.shape[2])
        for coefficients, states in zip(self.coefficients, self.grouped_states.split(self._group_sizes), strict=True):
            densities = matmul(terms, coefficients)  # (stream, frame, gaussian)
            best = densities.amax(dim=2, keepdim=True)
            shares = (densities - best).clamp(min=_UNDERFLOW).exp()
            if selected is not None and selected < densities.shape[2]:
                shares = shares * (densities >= densities.topk(selected).values[..., -1:])
            scores[:, states] = (matmul(shares, self.weights[..., states]).log() + best).sum(dim=0)
        return _unflattened(scores, features)


def _in_tiles(codebooks: NDArray[np.int32]) -> NDArray[np.int32]:
    groups = (np.flatnonzero(codebooks == codebook) for codebook in np.unique(codebooks))
    filled = [np.pad(states, (0, -len(states) % _TILE), "edge") for states in groups]
    return np.concatenate(filled).reshape(-1, _TILE).astype(np.int32)


def _unflattened(scores: Tensor, features: Tensor) -> Tensor:
    return scores.reshape(*features.shape[:-1], scores.shape[1])


def _coefficients(gaussians: Gaussians, width: int) -> NDArray[np.float32]:
    codebooks, count, _ = gaussians.means[0].shape
    coefficients = np.zeros((codebooks, len(gaussians.means), 2 * width + 1, count), np.float32)
    for stream, (means, variances) in enumerate(zip(*gaussians, strict=True)):
        size = means.shape[2]
        precisions = 1 / np.maximum(variances, VARIANCE_FLOOR).astype(np.float64)
        constants = 0.5 * (np.log(precisions / (2 * np.pi)) - means**2 * precisions).sum(axis=2)
        # A Gaussian that collapsed in training is a spike, which would outscore silence on digital silence.
        collapsed = variances.max(axis=2) < VARIANCE_FLOOR
        constants[collapsed & ~collapsed.all(axis=1, keepdims=True)] = _IMPOSSIBLE
        coefficients[:, stream, :size] = (-0.5 * precisions).swapaxes(1, 2)
        coefficients[:, stream, width : width + size] = (means * precisions).swapaxes(1, 2)
        coefficients[:, stream, -1] = constants
    return coefficients
