"""Where emissions start from, and how they get more Gaussians."""

import numpy as np
import torch
from torch import Tensor

from torchdecode.acoustic.hmm.full_covariance import QuantisedEmissions
from torchdecode.acoustic.hmm.trained import Emissions

CODES = 256  # Of VQ emissions.
_FRAMES_FOR_A_GAUSSIAN = 30  # A state gets no more Gaussians than it has this many frames for.
_SPLIT_STEP = 0.2  # In standard deviations.
_CLUSTERING_ROUNDS = 25  # Of k-means.
_LEAST_VARIANCE = 1e-3  # For a feature that never changes in the sample.


def flat(sample: Tensor, states: int) -> Emissions:
    """Give every state the one Gaussian of a sample (frame, feature)."""
    means, variances = (one.repeat(states, 1, 1) for one in (sample.mean(dim=0), sample.var(dim=0, correction=0)))
    return Emissions("diagonal", torch.ones(states, 1), means, variances.clamp(min=_LEAST_VARIANCE))


def flat_full(sample: Tensor, states: int, phones: int) -> Emissions:
    diagonal = flat(sample, states)
    return diagonal._replace(kind="full", spread=diagonal.spread[0, 0].diag().repeat(phones, 1, 1))


def flat_quantised(sample: Tensor, states: int, covariance: Tensor) -> Emissions:
    """Find the codes by k-means, with distances under the covariance."""
    codes = sample[np.random.default_rng(0).choice(len(sample), CODES, replace=len(sample) < CODES)]
    weights = torch.full((states, CODES), 1 / CODES)
    for _ in range(_CLUSTERING_ROUNDS):
        nearest = QuantisedEmissions(weights[:1], codes, covariance).nearest(sample)
        members = nearest.bincount(minlength=CODES)[:, None]
        codes = (torch.zeros_like(codes).index_add(0, nearest, sample) / members).where(members > 0, codes)
    return Emissions("vq", weights, codes, covariance)


def split(emissions: Emissions, state_phones: Tensor, frames: Tensor, gaussians: int) -> Emissions:
    """Halve each state's heaviest Gaussians, up to this number. `frames` (state,) are what it has to train on."""
    kind, weights, means, spread = emissions
    variances = spread if kind == "diagonal" else spread.diagonal(dim1=1, dim2=2)[state_phones, None].expand_as(means)
    order = weights.argsort(dim=1, descending=True, stable=True)
    rows = torch.arange(len(weights))[:, None]
    order = order[:, torch.arange(gaussians) % weights.shape[1]]  # The ones that are added begin as unused copies.
    used = (weights > 0).sum(dim=1, keepdim=True)
    wanted = (frames[:, None] // _FRAMES_FOR_A_GAUSSIAN).long().clamp(max=gaussians).clamp(used, 2 * used)
    slots = torch.arange(gaussians)
    is_new = (slots >= used) & (slots < wanted)
    is_split = slots < wanted - used
    parents = slots.where(~is_new, slots - used)
    sources = order.gather(1, parents)
    signs = torch.tensor(np.random.default_rng(gaussians).choice([-1.0, 1.0], (gaussians, means.shape[2]))).float()
    steps = _SPLIT_STEP * signs[parents] * variances[rows, sources].sqrt()
    return Emissions(
        kind,
        weights[rows, sources] * (slots < wanted) / (1 + (is_new | is_split)),
        means[rows, sources] + steps * (is_split.float() - is_new.float())[..., None],
        spread[rows, sources] if kind == "diagonal" else spread,
    )
