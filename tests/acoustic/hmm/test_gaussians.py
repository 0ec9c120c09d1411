import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.distributions import Normal

from tests.support import SEEDS, load_samples
from torchdecode import ArgumentError
from torchdecode.acoustic.hmm.gaussians import ContinuousMixtures, Gaussians, TiedMixtures
from torchdecode.acoustic.hmm.selection import SELECTED


def random_mixtures(seed, *, tied):
    random = np.random.default_rng(seed)
    states, count, sizes = random.integers(1, 80), random.integers(1, 20), random.integers(1, 6, random.integers(1, 5))
    codebooks = np.sort(random.integers(3, size=states)) if tied else np.arange(states)
    shapes = [(3 if tied else states, count, size) for size in sizes]
    gaussians = Gaussians(
        [random.normal(0, 2, shape).astype(np.float32) for shape in shapes],
        [random.uniform(0.5, 3, shape).astype(np.float32) for shape in shapes],
    )
    weights = random.uniform(0.01, 1, (len(sizes), count, states)).astype(np.float32)
    features = torch.tensor(random.normal(0, 2, (2, random.integers(40), sizes.sum())), dtype=torch.float32)
    return gaussians, weights, np.roll(codebooks, 2 * tied), features


@pytest.mark.parametrize("tied", [True, False])
@given(SEEDS)
def test_products_equal_the_formula(tied, seed):
    gaussians, weights, codebooks, features = random_mixtures(seed, tied=tied)
    expected = 0
    parts = features.split([means.shape[2] for means in gaussians.means], dim=2)
    for means, variances, stream_weights, part in zip(*gaussians, weights, parts, strict=True):
        normal = Normal(torch.tensor(means[codebooks]), torch.tensor(variances[codebooks]).sqrt(), validate_args=False)
        densities = normal.log_prob(part[:, :, None, None]).sum(dim=4)
        expected += (densities + torch.tensor(stream_weights).log().T).logsumexp(dim=3)
    score = TiedMixtures(gaussians, weights, codebooks).products if tied else ContinuousMixtures(gaussians, weights)
    torch.testing.assert_close(score(features), expected, atol=1e-3, rtol=0)


@given(SEEDS)
def test_selection_kernel_equals_its_twin(seed):
    *parameters, features = random_mixtures(seed, tied=True)
    mixtures = TiedMixtures(*parameters)
    errors = (mixtures(features) - mixtures.products(features, SELECTED)).abs()
    # Weights are rounded to 8 bits, and a near tie for the last place may fall either way.
    assert (errors > 0.02).sum() <= 0.01 * errors.numel()


def test_selection_picks_the_exact_best_state_more_often_than_pocketsphinx(en_us_model, corpora):
    features, _ = en_us_model.front_end(*load_samples(corpora / "clean" / "1034-121119-0000.flac"))
    exact, selected = en_us_model.emissions.products(features), en_us_model.emissions(features)
    assert (exact.argmax(dim=2) == selected.argmax(dim=2)).float().mean() > 0.79


def test_collapsed_gaussians_do_not_win_on_digital_silence(en_us_model):
    scores, _ = en_us_model(torch.zeros(1, 4000), torch.tensor([4000]))
    topology = en_us_model.units
    assert topology.state_phones[scores[0, 10].argmax()] in topology.fillers


def test_model_runs_on_another_device(en_us_model):
    scores, frames = copy.deepcopy(en_us_model).to("meta")(torch.zeros(2, 1000, device="meta"), torch.tensor([1000, 5]))
    assert (scores.device.type, scores.shape, frames.shape) == ("meta", (2, 5, 5126), (2,))


def test_features_of_the_wrong_size_are_refused(en_us_model):
    with pytest.raises(ArgumentError, match=r"39.*\(1, 4, 13\)"):
        en_us_model.emissions(torch.zeros(1, 4, 13))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_callers_autocast_changes_no_score(en_us_model, dtype):
    samples, lengths = load_samples()
    with torch.autocast("cpu", dtype):
        scores, _ = en_us_model(samples, lengths)
    assert torch.equal(scores, en_us_model(samples, lengths)[0])


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_a_callers_matmul_precision_changes_only_the_last_bits(en_us_model, precision):
    """Processors that have TF32 or bfloat16 heed that setting too."""

    def exact_scores():
        return en_us_model.emissions.products(en_us_model.front_end(*load_samples())[0])

    expected = exact_scores()
    torch.set_float32_matmul_precision(precision)
    try:
        torch.testing.assert_close(exact_scores(), expected, atol=0.01, rtol=0)
    finally:
        torch.set_float32_matmul_precision("highest")
