"""Forward-backward, splitting and tying, on data drawn from known HMMs."""

import itertools

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.hmm.trained import Emissions
from torchdecode.acoustic.hmm.tying import Tying
from torchdecode.search.trellis.graphs import Graph, Graphs
from torchdecode.training.estimators import ESTIMATORS
from torchdecode.training.recipe import flat_full, flat_mixtures, flat_quantised, split_gaussians
from torchdecode.training.rounds import Batch, Tied, Transitions, baum_welch_round
from torchdecode.training.tree import Untied, grow_trees

LOOPS = np.array([[0.6, 0.9, 0.97]], np.float32)  # The last makes some recordings longer than a block.
MEANS = torch.tensor([[[-3.0, 0], [-3, 5]], [[0, 1], [2, -4]], [[4, 0], [8, 3]]])  # (state, gaussian, feature)
WEIGHTS = torch.tensor([[0.5, 0.5], [0.3, 0.7], [0.8, 0.2]])
COVARIANCES = {"diagonal": torch.tensor([[1.0, 0], [0, 0.5]]), "full": torch.tensor([[1.0, 0.4], [0.4, 0.5]])}
PHONES, STATES, CPU = np.zeros(3, np.int32), torch.arange(3), torch.device("cpu")


def draw(covariance, recordings=600):
    random, features = np.random.default_rng(0), []
    for _ in range(recordings):
        states = np.repeat(range(3), random.geometric(1 - LOOPS[0]))
        gaussians = (random.random(len(states)) > WEIGHTS[states, 0].numpy()).astype(int)
        noise = random.multivariate_normal([0, 0], covariance.numpy(), len(states))
        features.append(MEANS[states, gaussians] + torch.tensor(noise).float())
    chain = Graph([0, 0, 1, 2], [(state - back, state, 0.0) for state in (1, 2, 3) for back in (0, 1)], {3: 0.0})
    groups = [features[first : first + 100] for first in range(0, recordings, 100)]
    return [Batch(pad_sequence(own, True), list(map(len, own)), Graphs.pad([chain] * len(own))) for own in groups]


def train(batches, emissions, loops, rounds, device=CPU):
    likelihoods = []
    for _ in range(rounds):
        tied = Tied(ESTIMATORS[emissions.kind](emissions, PHONES, torch.full((2,), 0.01), device), STATES.to(device))
        transitions = Transitions(loops, tied.states)
        likelihoods.append(baum_welch_round(batches, transitions, tied, tied).sum().item())
        emissions, loops = tied.estimator.update(), transitions.update()
    return emissions, loops, likelihoods


def start(kind, batches):
    sample = batches[0].features[batches[0].features.any(dim=2)]
    if kind == "vq":
        return flat_quantised(sample, 3, torch.eye(2))
    return flat_mixtures(sample, 3) if kind == "diagonal" else flat_full(sample, 3, 1)


def never_falls(likelihoods):
    return all(after >= before - 1e-6 * abs(before) for before, after in itertools.pairwise(likelihoods))


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_rounds_never_lower_the_likelihood_and_recover_the_hmm(kind):
    batches = draw(COVARIANCES[kind])
    rough = start(kind, batches)._replace(means=torch.tensor([[[-2.0, 0]], [[2, 0]], [[6, 0]]]))
    emissions, loops, first = train(batches, rough, np.full((1, 3), 0.7, np.float32), 12)
    emissions = split_gaussians(emissions, torch.tensor(PHONES), torch.full((3,), 1000), 2)
    emissions, loops, second = train(batches, emissions, loops, 60)
    assert never_falls(first) and never_falls(second) and first[0] < first[-1] < second[-1]
    order = torch.cdist(MEANS, emissions.means).argmin(dim=2)
    assert emissions.means.take_along_dim(order[..., None], 1) == pytest.approx(MEANS, abs=0.15)
    assert emissions.weights.gather(1, order) == pytest.approx(WEIGHTS, abs=0.03)
    assert loops == pytest.approx(LOOPS, abs=0.03)
    expected = COVARIANCES[kind] if kind == "full" else COVARIANCES[kind].diag()
    assert emissions.spread == pytest.approx(expected.expand_as(emissions.spread), abs=0.15)


def test_vq_rounds_never_lower_the_likelihood_from_a_flat_start():
    batches = draw(COVARIANCES["full"])
    *_, likelihoods = train(batches, start("vq", batches), np.full((1, 3), 0.7, np.float32), 12)
    assert never_falls(likelihoods) and likelihoods[-1] > 0.95 * likelihoods[0]


def test_the_likelihood_is_that_of_every_path_under_torchs_own_gaussians():
    batch = draw(COVARIANCES["full"], 1)[0]
    batch = batch._replace(features=batch.features[:, :6], lengths=[6])
    densities = MultivariateNormal(MEANS, COVARIANCES["full"]).log_prob(batch.features[0, :, None, None])
    emitted, total = (densities.double().exp() * WEIGHTS).sum(dim=2), 0.0
    for lengths in (one for one in itertools.product(range(1, 5), repeat=3) if sum(one) == 6):
        transitions = np.prod(LOOPS[0] ** (np.array(lengths) - 1) * (1 - LOOPS[0]))
        total += emitted[range(6), np.repeat(range(3), lengths)].prod().item() * transitions
    emissions = Emissions("full", WEIGHTS, MEANS, COVARIANCES["full"][None])
    assert train([batch], emissions, LOOPS, 1)[2] == pytest.approx([np.log(total)], abs=1e-3)
    assert emissions.module(PHONES)(batch.features)[0] == pytest.approx(emitted.log().float(), abs=1e-3)


def test_a_state_is_split_only_as_far_as_its_frames_allow():
    emissions = Emissions("diagonal", WEIGHTS, MEANS, torch.ones_like(MEANS))
    grown = split_gaussians(emissions, torch.tensor(PHONES), torch.tensor([0.0, 100, 1000]), 4)
    assert grown.weights == pytest.approx(torch.tensor([[0.5, 0.5, 0, 0], [0.35, 0.3, 0.35, 0], [0.4, 0.1, 0.4, 0.1]]))
    centres = [(one.weights[..., None] * one.means).sum(dim=1) for one in (emissions, grown)]
    assert centres[1] == pytest.approx(centres[0], abs=1e-5)


def test_a_tree_finds_the_context_that_matters_and_places_an_unseen_one():
    """Phones 0 and 1 sound alike, and so do 2 and 3. The start of phone 4 follows its left neighbour's sound."""
    contexts = [(0, phone, left, right, depth) for phone, left, right, depth in np.ndindex(5, 4, 4, 3)]
    untied = Untied(*np.array([one for one in contexts if one[1:3] != (4, 3)]).T)
    sounds = np.array([0, 0.2, 5, 5.2, 20])
    means = sounds[untied.phone] + sounds[untied.left] * ((untied.phone == 4) & (untied.depth == 0))
    counts = 100 * np.column_stack([means**2 + 1, means, np.ones_like(means)])
    tying = grow_trees(untied, counts, np.array([0.01]), 5, 100)
    assert len(tying.phone) == len(Tying.monophones(5).phone) + 1
    topology = tying.topology(("SIL", "b", "c", "d", "e"), np.full((5, 3), 0.5, np.float32))
    a, b, c, unseen = (topology.hmm(left, 4, 1, 0).states for left in range(4))
    assert a == b and c == unseen and a[0] != c[0] and a[1:] == c[1:]
    assert len(grow_trees(untied, counts, np.array([0.01]), 5, 1).phone) == 15
