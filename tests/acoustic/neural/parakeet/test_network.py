"""Our FastConformer against transformers, and its kernels against their twins."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.acoustic.neural.parakeet.support import FOR_KERNELS, SMALL, SPEECH, excerpts, tiny_parakeet
from tests.support import ROOT, SEEDS, require
from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.neural.int8 import product
from torchdecode.acoustic.neural.int8.product import Activation
from torchdecode.acoustic.neural.load import new_encoder
from torchdecode.acoustic.neural.parakeet.attention import MOST_FRAMES, Attention, CompiledAttention
from torchdecode.acoustic.neural.parakeet.convolutions import (
    CompiledGatedConvolution,
    CompiledHalving,
    GatedConvolution,
    Halving,
)
from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.projection import Int8Projection, Projection
from torchdecode.base.kernels import threads, tiles

CPU = torch.device("cpu")
needs_int8 = pytest.mark.skipif(not tiles.DOTS, reason="this processor has no dot products of bytes")


def relative_error(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize(
    "model",
    [
        {"sizes": SMALL},
        {"sizes": FOR_KERNELS, "mels": 128, "attention_bias": False, "convolution_bias": False, "scale_input": False},
        {"sizes": SMALL, "subsampling_factor": 4, "conv_kernel_size": 5},
    ],
)
def test_a_batch_gives_the_scores_of_transformers_for_each_alone(tmp_path, model):
    network, extract = tiny_parakeet(tmp_path, "CTC", **model)
    recordings = excerpts(20480, 3333, 9001, 330)
    batch = load_model(tmp_path, precision="float32").score_lazily(recordings)
    for samples, scores, length in zip(recordings, batch.inputs, batch.lengths, strict=True):
        expected = network(**extract(samples)).logits[0].log_softmax(dim=1)
        assert len(expected) - 1 <= length <= len(expected)
        assert torch.allclose(scores[:length], expected[:length], atol=2e-3)


@pytest.mark.parametrize("precision", [pytest.param("int8", marks=needs_int8), "bfloat16", "float16"])
@pytest.mark.parametrize("sizes", [SMALL, FOR_KERNELS])
def test_the_other_precisions_are_close(tmp_path, precision, sizes):
    tiny_parakeet(tmp_path, sizes=sizes)
    exact, rounded = (load_model(tmp_path, precision=one).hear([SPEECH])[0] for one in ("float32", precision))
    assert relative_error(rounded.frames, exact.frames) < 0.08


@needs_int8
def test_in_int8_neither_companions_nor_threads_change_a_bit(tmp_path, monkeypatch):
    tiny_parakeet(tmp_path)
    model = load_model(tmp_path)
    recordings = excerpts(50_000, 100, 0, 400_000, 12_345)
    alone = [model.hear([one])[0].frames for one in recordings]
    monkeypatch.setattr(threads, "allowed_threads", lambda: 3)
    monkeypatch.setattr(threads, "_LEAST_WORK", 1)
    assert all(map(torch.equal, alone, (one.frames for one in model.hear(recordings))))


def test_a_long_recording_is_scored_in_windows(tmp_path):
    tiny_parakeet(tmp_path, "CTC")
    scores, lengths = load_model(tmp_path)(torch.tensor(np.tile(SPEECH, 30))[None], torch.tensor([1280 * 1200]))
    assert lengths.tolist() == [1200] and scores.isfinite().all()


def test_as_an_encoder_it_gives_the_layers_of_transformers(tmp_path):
    network, extract = tiny_parakeet(tmp_path, sizes=SMALL, num_hidden_layers=6)
    encoder = new_encoder(tmp_path, layers=5)
    assert (encoder.identity.taps, encoder.hop, encoder.stride) == ((2, 3, 4, 5), 320, 4)
    features, frames = encoder(torch.tensor(SPEECH)[None], torch.tensor([len(SPEECH)]))
    layers = network.encoder(**extract(SPEECH), output_hidden_states=True).hidden_states[2:6]
    expected = torch.cat([torch.nn.functional.layer_norm(one, one.shape[2:]) for one in layers], dim=2)
    assert frames.tolist() == [len(SPEECH) // 320] and relative_error(features, expected) < 0.02


def twins(matrix, activation=Activation.NONE, **more):
    weights = {"a.matrix": matrix, "a.bias": torch.randn(len(matrix)), **more}
    codes, scales = product.pack(matrix.numpy(), weights["a.bias"].numpy())
    arrays = {name: one.numpy() for name, one in weights.items()} | {"a.codes": codes, "a.scales": scales}
    return Int8Projection(arrays, "a", activation), Projection(weights, "a", activation)


@needs_int8
@given(seed=SEEDS)
def test_the_int8_projection_is_close_to_its_twin_in_every_row(seed):
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    rows, inputs, outputs = random.integers(1, 30), 64 * random.integers(1, 5), random.choice([64, 96, 77])
    norm = {"a.norm": torch.rand(2, inputs) + 0.5} if seed % 2 else {}
    ours, twin = twins(torch.randn(outputs, inputs), Activation(seed // 2 % 3), **norm)
    given_rows = torch.randn(rows, inputs) * 10.0 ** torch.randint(0, 4, (rows, 1))
    residual = [torch.randn(rows, outputs)] if seed // 6 % 2 else []
    found, expected = (one(given_rows, *(own.clone() for own in residual)) for one in (ours, twin))
    assert max(map(relative_error, found, expected)) < 0.06


@needs_int8
@pytest.mark.parametrize("used", [1, 2, 4, 32, 4096])
def test_int8_sums_do_not_overflow(used):
    signs = torch.zeros(2, 4096)
    signs[0, :used], signs[1, :used] = 100, -100
    ours, twin = twins(signs)
    assert relative_error(ours(signs), twin(signs)) < 0.04


def random_packing(seed, longest):
    torch.manual_seed(seed)
    return Packing(torch.randint(1, longest + 1, (1 + seed % 3,)).tolist(), CPU)


@needs_int8
@settings(max_examples=15)
@given(seed=SEEDS)
def test_the_attention_kernel_equals_its_twin(seed):
    packing = random_packing(seed, 70) if seed % 5 else Packing([MOST_FRAMES], CPU)
    positions = torch.randn(2, 2 * MOST_FRAMES // 32, 65, 32).half().numpy()
    projected = torch.randn(sum(packing.lengths), 3 * 2 * 64) / 2
    found, expected = (kind(positions)(projected, packing) for kind in (CompiledAttention, Attention))
    assert torch.allclose(found, expected, atol=1e-3)


@given(seed=SEEDS)
def test_the_convolution_kernels_equal_their_twins(seed):
    packing = random_packing(seed, 20)
    rows = sum(packing.lengths)
    filters, inputs = torch.randn(10, 64), 3 * torch.randn(rows, 128)
    expected = GatedConvolution(filters)(inputs, packing)
    assert torch.allclose(CompiledGatedConvolution(filters)(inputs, packing), expected, atol=1e-3)
    for count, channels in ((1, 64), (2, 1)):
        filters, inputs = list(torch.randn(count, 10, 64)), torch.randn(rows, 5 + seed % 4, channels)
        (found, own), (expected, theirs) = (kind(filters)(inputs, packing) for kind in (CompiledHalving, Halving))
        assert own.lengths == theirs.lengths and torch.allclose(found, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cpu", "features", "chosen"),
    [("haswell", "+avx,+avx2,+f16c,+fma", "int8 or kernel"), ("x86-64", "", "other_precisions")],
    ids=["avx2", "sse2"],
)
def test_older_processors(cpu, features, chosen):
    require("avx" in tiles.DOTS, "an x86 processor with AVX2")
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "PYTEST_ADDOPTS": ""}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", chosen]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0 and ("skipped" in result.stdout) == (not features), result.stdout
