import numpy as np
import pytest
import torch

from torchdecode.acoustic.features.front_end import affine
from torchdecode.acoustic.hmm.trained import Emissions
from torchdecode.training.adapt import FmllrCounts, mean_steps

STATES, FRAMES = 20, 20_000


def speech(kind):
    """Return a module, and features with their states that were drawn from it."""
    generator = torch.Generator().manual_seed(0)
    means, states = 3 * torch.randn(STATES, 2, 3, generator=generator), torch.arange(FRAMES) % STATES
    root = torch.tensor([[1.0, 0, 0], [0.5, 1, 0], [0, -0.3, 0.7]]) if kind == "full" else torch.eye(3)
    spread = (root @ root.T)[None] if kind == "full" else torch.ones_like(means)
    module = Emissions(kind, torch.full((STATES, 2), 0.5), means, spread).module(np.zeros(STATES, np.int32))
    noise = torch.randn(FRAMES, 3, generator=generator) @ root.T
    return module, means[states, torch.arange(FRAMES) // STATES % 2] + noise, states


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_the_transform_undoes_a_known_distortion(kind, monkeypatch):
    monkeypatch.setattr("torchdecode.training.adapt._PRIOR_FRAMES", 0)
    module, features, states = speech(kind)
    distorted = affine(features, torch.tensor([[1.2, 0.2, 0, 0.5], [-0.1, 0.8, 0.1, -1], [0, 0.3, 1, 0]]))
    transform = torch.eye(3, 4)
    for _ in range(25):
        counts = FmllrCounts(3)
        counts.add(
            distorted, transform, module.feature_gradient(affine(distorted, transform), states), torch.ones(FRAMES)
        )
        transform = counts.solve(transform)
    assert (affine(distorted, transform) - features).std() < 0.05 * (distorted - features).std()


def test_feature_gradient_is_the_gradient_also_for_tied_mixtures_in_streams(en_us_model):
    features, states = torch.randn(6, 39, generator=torch.Generator().manual_seed(0)), torch.arange(6) * 900
    en_us_model.emissions.products(features.requires_grad_())[range(6), states].sum().backward()
    assert en_us_model.emissions.feature_gradient(features.detach(), states).gradient == pytest.approx(
        features.grad, abs=1e-3
    )


def test_each_phones_means_follow_its_own_frames():
    module, features, states = speech("diagonal")
    shifts, phones = torch.tensor([[0.4, 0, 0], [0, -0.4, 0.2]]), torch.arange(STATES) % 2
    moved, before = features + shifts[phones[states]], module(features[:50])
    steps = mean_steps(module, module.count(moved, states, torch.ones(FRAMES)), phones, 3)
    assert steps[:, 0] == pytest.approx(torch.nn.functional.pad(shifts[..., None], (3, 0, 0, 0, 0, 1)), abs=0.05)
    module.move_means(shifts[phones, None, None].expand(-1, 1, 2, -1))
    assert module(moved[:50])[range(50), states[:50]] == pytest.approx(before[range(50), states[:50]], abs=1e-3)
