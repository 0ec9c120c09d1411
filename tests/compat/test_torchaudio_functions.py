"""`forced_align` against torchaudio's, and `cuda_ctc_decoder` against enumeration and, on a GPU, torchaudio's."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.ctc_problems import log_probs
from tests.support import SEEDS, import_peer
from torchdecode import ArgumentError
from torchdecode.compat import cuda_ctc_decoder, forced_align

TOKENS = ["<blk>", "a", "b"]


@pytest.mark.filterwarnings("ignore:.*deprecated")
@given(SEEDS)
def test_each_alignment_of_a_batch_is_torchaudios(seed):
    theirs = import_peer("torchaudio").functional.forced_align
    random = np.random.default_rng(seed)
    blank = seed % 5
    scores = torch.stack([log_probs(seed + item, 20, 5) for item in range(3)])
    targets = torch.tensor((blank + random.integers(1, 5, (3, 6))) % 5, dtype=torch.int32)
    frames, places = torch.tensor(random.integers(12, 20, 3)), torch.tensor(random.integers(1, 7, 3))
    targets[0, places[0] :] = -1
    tokens, values = forced_align(scores, targets, frames, places, blank)
    for item, length in enumerate(frames):
        (expected,), (expected_values,) = theirs(
            scores[None, item, :length], targets[None, item, : places[item]], blank=blank
        )
        assert (tokens.dtype, tokens[item].tolist()) == (expected.dtype, [*expected.tolist(), *[blank] * (20 - length)])
        assert values[item].tolist() == [*expected_values.tolist(), *[0] * (20 - length)]


@pytest.mark.parametrize(
    ("targets", "message"), [([[1, 0]], "not the blank"), ([[1, 9]], "from 0 to 2"), ([[1, 1, 1]], "4 frames can say")]
)
def test_targets_that_cannot_be_aligned(targets, message):
    with pytest.raises(ValueError, match=message):
        forced_align(log_probs(0, 4, 3)[None], torch.tensor(targets))


@settings(max_examples=25)
@given(SEEDS)
def test_the_prefix_search_equals_enumeration(seed):
    scores = log_probs(seed, 6, len(TOKENS))
    rows = [[0, -math.inf, -math.inf] if row[0] > math.log(0.9) else row for row in scores.tolist()]
    truth = defaultdict(float)
    for path in itertools.product(range(len(TOKENS)), repeat=len(rows)):
        tokens = tuple(token for token, _ in itertools.groupby(path) if token)
        truth[tokens] += math.exp(sum(row[token] for row, token in zip(rows, path, strict=True)))
    best = sorted((one for one in truth if truth[one]), key=truth.get, reverse=True)[:3]
    padded = torch.cat([scores, torch.full((2, 3), math.nan)])[None]
    (found,) = cuda_ctc_decoder(TOKENS, nbest=3, beam_size=200, blank_skip_threshold=0.9)(padded, torch.tensor([6]))
    assert [(one.tokens, one.words) for one in found] == [([*own], [TOKENS[token] for token in own]) for own in best]
    assert [one.score for one in found] == pytest.approx([math.log(truth[own]) for own in best], abs=1e-3)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_the_prefix_search_gives_torchaudios_tokens():
    if torch.cuda.get_device_name().startswith("emulated"):
        pytest.skip("torchaudio's own kernels need a real GPU")
    tokens = [str(number) for number in range(30)]
    scores = torch.stack([(2 * log_probs(seed, 50, 30)).log_softmax(dim=1) for seed in range(4)]).cuda()
    lengths = torch.tensor([50, 40, 30, 20], dtype=torch.int32).cuda()
    makers = (cuda_ctc_decoder, import_peer("torchaudio.models.decoder").cuda_ctc_decoder)
    ours, theirs = ([list(map(int, own[0].tokens)) for own in make(tokens)(scores, lengths)] for make in makers)
    assert ours == theirs


def test_bad_settings_of_the_prefix_search():
    for name in ("nbest", "beam_size", "blank_skip_threshold"):
        with pytest.raises(ArgumentError, match=name):
            cuda_ctc_decoder(TOKENS, **{name: 0})
