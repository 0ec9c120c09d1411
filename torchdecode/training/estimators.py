"""For each kind of emissions: the scores of a recording's own states, their counts, and the best new parameters.

Features are (batch, frame, feature). `states` (batch, column) are the tied states that each recording's graph uses,
and scores and posteriors are (batch, frame, column).
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.hmm.gaussians import log_sum
from torchdecode.acoustic.hmm.trained import Emissions
from torchdecode.base.kernels.products import einsum, matmul

LEAST_FRAMES = 3.0  # A Gaussian with fewer keeps its mean and variance.
_NEGLIGIBLE = -25.0  # Smaller shares would make slow denormals.
_UNSEEN_CODE = 0.05  # What every state counts of every code before it has seen any.


class Estimator(ABC):
    """Holds the counts of one round. `floor` (feature,) is the least variance."""

    def __init__(self, emissions: Emissions, state_phones: NDArray[np.int32], floor: Tensor, device: torch.device):
        self._old = emissions
        self._floor = floor.double()
        self._module: Any = emissions.module(state_phones).to(device)
        self.counts = torch.zeros(self._count_shape(), dtype=torch.float64, device=device)

    @abstractmethod
    def scores(self, features: Tensor, states: Tensor) -> Tensor: ...

    @abstractmethod
    def count(self, features: Tensor, states: Tensor, posteriors: Tensor) -> None: ...

    @abstractmethod
    def update(self) -> Emissions: ...

    @abstractmethod
    def _count_shape(self) -> tuple[int, ...]: ...

    def _add(self, states: Tensor, counts: Tensor) -> None:
        self.counts.index_add_(0, states.flatten(), counts.flatten(end_dim=1).double())


class _Mixtures(Estimator):
    """`counts` are (state, gaussian, term) sums of terms that end in x and 1."""

    @abstractmethod
    def _terms(self, features: Tensor) -> Tensor: ...

    @abstractmethod
    def _densities(self, features: Tensor, states: Tensor) -> Tensor:
        """Return (batch, frame, gaussian, column), with the weights, and up to a term that a state's all share."""

    def _count_shape(self) -> tuple[int, ...]:
        return *self._old.weights.shape, len(self._terms(self._old.means[0, 0]))

    def count(self, features: Tensor, states: Tensor, posteriors: Tensor) -> None:
        densities = self._densities(features, states)
        shares = densities.sub_(densities.amax(dim=2, keepdim=True)).clamp_(min=_NEGLIGIBLE).exp_()
        shares *= posteriors[:, :, None] / shares.sum(dim=2, keepdim=True)
        self._add(states, einsum("bfgc,bft->bcgt", shares, self._terms(features)))

    def _weights_and_means(self) -> tuple[Tensor, Tensor]:
        counts = self.counts.cpu()
        old = self._old
        frames = counts[..., -1] * (old.weights > 0)
        sums = counts[..., -1 - len(self._floor) : -1]
        totals = frames.sum(dim=1, keepdim=True)
        weights = (frames / totals).where(totals >= LEAST_FRAMES, old.weights)
        return weights.float(), (sums / frames[..., None]).where(frames[..., None] >= LEAST_FRAMES, old.means)


class _Diagonal(_Mixtures):
    def _terms(self, features: Tensor) -> Tensor:
        return torch.cat([features.square(), features, torch.ones_like(features[..., :1])], dim=-1)

    def _densities(self, features: Tensor, states: Tensor) -> Tensor:
        densities = einsum("bft,bctg->bfgc", self._terms(features), self._module.coefficients[states, 0])
        return densities.add_(self._module.log_weights[0, 0].T[states].mT[:, None])

    def scores(self, features: Tensor, states: Tensor) -> Tensor:
        return log_sum(self._densities(features, states), dim=2)

    def update(self) -> Emissions:
        weights, means = self._weights_and_means()
        counts = self.counts.cpu()
        variances = (counts[..., : len(self._floor)] / counts[..., -1:] - means.square()).maximum(self._floor)
        variances = variances.where(counts[..., -1:] >= LEAST_FRAMES, self._old.spread)
        return Emissions("diagonal", weights, means.float(), variances.float())


class _Full(_Mixtures):
    def __init__(self, emissions: Emissions, state_phones: NDArray[np.int32], floor: Tensor, device: torch.device):
        super().__init__(emissions, state_phones, floor, device)
        self._products = torch.zeros_like(emissions.spread, dtype=torch.float64, device=device)  # Of x, for each phone.

    def _terms(self, features: Tensor) -> Tensor:
        return torch.nn.functional.pad(features, (0, 1), value=1.0)

    def _densities(self, features: Tensor, states: Tensor) -> Tensor:
        densities = einsum("bfd,bcgd->bfgc", features, self._module.slopes[states])
        return densities.add_(self._module.constants[states].mT[:, None])

    def scores(self, features: Tensor, states: Tensor) -> Tensor:
        quadratic: Tensor = self._module.quadratic(features).take_along_dim(self._module.phones[states][:, None], dim=2)
        return log_sum(self._densities(features, states), dim=2) + quadratic

    def count(self, features: Tensor, states: Tensor, posteriors: Tensor) -> None:
        super().count(features, states, posteriors)
        phones = torch.arange(len(self._products), device=features.device)
        by_phone = matmul(posteriors, (self._module.phones[states][..., None] == phones).float())
        self._products += einsum("bfpd,bfe->pde", by_phone[..., None] * features[:, :, None], features)

    def update(self) -> Emissions:
        weights, means = self._weights_and_means()
        counts = self.counts.cpu()
        phones = self._module.phones.cpu()
        explained = means.mT @ (2 * counts[..., :-1] - counts[..., -1:] * means)
        scatter = self._products.cpu().index_add(0, phones, -0.5 * (explained + explained.mT))
        frames = scatter.new_zeros(len(scatter)).index_add(0, phones, counts[..., -1].sum(dim=1))[:, None, None]
        covariances = floored(scatter / frames.clamp(min=1), self._floor)
        covariances = covariances.where(frames >= LEAST_FRAMES * len(self._floor), self._old.spread)
        return Emissions("full", weights, means.float(), covariances.float())


class _Quantised(Estimator):
    """`counts` are (state, code). The codes themselves stay as they are."""

    def _count_shape(self) -> tuple[int, ...]:
        return self._old.weights.shape

    def scores(self, features: Tensor, states: Tensor) -> Tensor:
        scores: Tensor = self._module.log_weights[self._module.nearest(features)[..., None], states[:, None]]
        return scores

    def count(self, features: Tensor, states: Tensor, posteriors: Tensor) -> None:
        codes = torch.arange(self.counts.shape[1], device=features.device)
        self._add(states, matmul(posteriors.mT, (self._module.nearest(features)[..., None] == codes).float()))

    def update(self) -> Emissions:
        counts = self.counts.cpu() + _UNSEEN_CODE
        return self._old._replace(weights=(counts / counts.sum(dim=1, keepdim=True)).float())


ESTIMATORS: dict[str, Any] = {"diagonal": _Diagonal, "full": _Full, "vq": _Quantised}


def floored(covariances: Tensor, floor: Tensor) -> Tensor:
    """Return the likeliest covariances that are in no direction below the diagonal one, `floor`."""
    units = floor.sqrt()[:, None] * floor.sqrt()
    values, vectors = torch.linalg.eigh(covariances / units)
    raised: Tensor = (vectors * values.clamp(min=1)[..., None, :]) @ vectors.mT
    return raised * units
