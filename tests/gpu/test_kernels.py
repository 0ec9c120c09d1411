"""Each Triton kernel against its twin on the CPU."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.ctc_problems import CtcProblem, log_probs
from tests.gpu.support import CPU, CUDA, NEEDS_CUDA, NO_FALLBACK
from tests.problems import Problem
from tests.search.beam.test_beam import random_scores
from tests.support import load_samples
from torchdecode.acoustic.features import noise
from torchdecode.acoustic.hmm.gaussians import ContinuousMixtures, Gaussians, TiedMixtures
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.kernels.gpu import Stopwatch
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.search.beam.tensor.room import Room
from torchdecode.search.beam.tensor.windows import windows

pytestmark = [*NEEDS_CUDA, NO_FALLBACK]

PRUNING = {"beam": 14, "word_beam": 9, "graph_beam": 6, "max_hypotheses": 20}


def searched(search, device, scores, lengths):
    """Return every word end, the tallies, and which word ends are worth keeping."""
    engine = search.tensor_engine(device)
    batch = ScoreBatch(scores.to(device), lengths)
    counts = torch.tensor(lengths, dtype=torch.int32, device=device)
    raw = engine.search(lambda: windows(batch, Stopwatch(device)), counts, batch.frames)
    used = raw.before(raw.size)
    kept = engine.worth_keeping(raw, counts, batch.frames)
    ends = {name: field[used] for name, field in raw.ends._asdict().items()}
    return raw._asdict() | {"ends": ends, "kept": kept[used]}


def assert_equal_to_the_twin(search, scores, lengths, tolerance=0.0):
    found, expected = (searched(search, device, scores, lengths) for device in (CUDA, CPU))
    assert_close(found, expected, check_device=False, atol=tolerance, rtol=0)
    return expected


def ragged_scores(seed):
    scores = torch.from_numpy(np.stack([random_scores(seed + item, 70, impossible=0.02) for item in range(4)]))
    scores[1, 9] = -math.inf  # A dead end.
    scores[2, 1:] = scores[3] = math.nan
    return scores, [70, 20, 1, 0]


@pytest.mark.parametrize(("seed", "limit"), [(0, 20), (1, 20), (2, 1), (3, 20)])  # Triton makes a constant of a 1.
def test_the_search_with_ties_padding_and_a_dead_end(seed, limit):
    scores, lengths = ragged_scores(seed)
    search = Problem.random(seed, words=6).decoder("tensor", **PRUNING | {"max_hypotheses": limit}).search
    expected = assert_equal_to_the_twin(search, scores.round() if seed % 2 else scores, lengths)
    assert expected["tally"][1, 0] <= 9


def test_the_search_without_limits_grows_its_buffers(monkeypatch):
    monkeypatch.setattr(Room, "at_first", lambda _: Room(candidates=64, word_ends_per_frame=0))
    search = Problem.random(8, words=8).decoder("tensor").search
    assert_equal_to_the_twin(search, torch.from_numpy(random_scores(0, 20))[None], [20])
    room = search.tensor_engine(CUDA)._room
    assert room.candidates > 64 and room.word_ends_per_frame > 0


@pytest.mark.parametrize("summed", [False, True], ids=["best", "sum"])
def test_the_ctc_search_with_hotwords(tmp_path, summed):
    problem = CtcProblem.random(2, "letters")
    decoder = problem.decoder(tmp_path, "tensor", sum_alignments=summed, **PRUNING)
    search, _ = decoder.searches.lend(parse_hotwords(["ba b", "bb"]))
    scores = torch.stack([log_probs(seed, 16, len(problem.names)) for seed in range(2)])
    assert_equal_to_the_twin(search, scores, [16, 5], tolerance=1e-4 * summed)


def test_the_search_of_real_speech(recognizer, en_us_model):
    scores, lengths = en_us_model(*load_samples())
    expected = assert_equal_to_the_twin(recognizer.decoder.search, scores, lengths.tolist())
    assert 0 < expected["kept"].float().mean() < 0.4


def random_gaussians(random, codebooks, count, sizes):
    shapes = [(codebooks, count, size) for size in sizes]
    means = [random.normal(0, 2, shape).astype(np.float32) for shape in shapes]
    return Gaussians(means, [random.uniform(0.5, 2, shape).astype(np.float32) for shape in shapes])


@pytest.mark.parametrize(
    ("codebooks", "count", "sizes"),
    [(3, 4, [5]), (1, 256, [12, 24, 3, 12]), (None, 1, [3]), (None, 6, [39])],
    ids=["few tied", "semi-continuous", "single", "continuous"],
)
def test_emissions(codebooks, count, sizes):
    random, states = np.random.default_rng(0), 70
    gaussians = random_gaussians(random, codebooks or states, count, sizes)
    weights = random.uniform(0.01, 1, (len(sizes), count, states)).astype(np.float32)
    if codebooks:
        mixtures = TiedMixtures(gaussians, weights, random.integers(codebooks, size=states, dtype=np.int32))
    else:
        mixtures = ContinuousMixtures(gaussians, weights)
    features = torch.from_numpy(random.normal(0, 2, (2, 19, sum(sizes))).astype(np.float32))
    expected = mixtures._by_twin(features)
    assert_close(mixtures.to(CUDA)(features.to(CUDA)).cpu(), expected, atol=0.01, rtol=0)


def test_noise_removal():
    energies = torch.randn(2, 30, 25, generator=torch.Generator().manual_seed(0)).mul(4).add(8).exp()
    energies[0, :5] = 0
    assert_close(noise._gains_by_triton(energies.to(CUDA)).cpu(), noise.track_gains(energies), rtol=1e-3, atol=1e-4)
