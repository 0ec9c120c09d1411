"""Our encoders against transformers, and the 8-bit layers against their twins."""

import copy
import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.nn.functional import layer_norm, pad

from tests.acoustic.neural.support import tiny_wav2vec2, tiny_whisper
from tests.support import SEEDS, import_peer, load_samples
from torchdecode import ArgumentError, FileError
from torchdecode.acoustic.neural.attention import Attention
from torchdecode.acoustic.neural.int8.layers import Int8Linear, QuickGelu, use_int8
from torchdecode.acoustic.neural.int8.onednn import OneDnnProduct, has_int8
from torchdecode.acoustic.neural.int8.short_sums import ShortSumProduct
from torchdecode.acoustic.neural.load import known_encoder, new_encoder
from torchdecode.acoustic.neural.whisper import LogMel
from torchdecode.acoustic.windows import Windowing

needs_int8 = pytest.mark.skipif(not has_int8(), reason="needs an x86 processor")
each_product = pytest.mark.parametrize("product", [ShortSumProduct, pytest.param(OneDnnProduct, marks=needs_int8)])


@pytest.mark.parametrize("mels", [80, 128])
def test_the_spectra_are_whispers(mels):
    samples, _ = load_samples()
    extractor = import_peer("transformers").WhisperFeatureExtractor(feature_size=mels)
    expected = extractor(samples[0].numpy(), sampling_rate=16000, padding=False, return_tensors="pt").input_features
    torch.testing.assert_close(LogMel(mels)(samples).mT, expected, atol=1e-3, rtol=0)


def test_whisper_gives_the_layers_of_transformers(tmp_path):
    samples = load_samples()[0][:, : 100 * 320]
    network = tiny_whisper(tmp_path, positions=110).encoder
    network.layer_norm = torch.nn.Identity()
    outputs = network(LogMel(80)(pad(samples, (0, 10 * 320))).mT, output_hidden_states=True).hidden_states
    encoder = new_encoder(tmp_path)
    features, frames = encoder(samples, torch.tensor([samples.shape[1]]))
    expected = torch.cat([layer_norm(outputs[tap][:, :100], [64]) for tap in encoder.identity.taps], dim=2)
    assert frames.tolist() == [100]
    torch.testing.assert_close(features, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("family", ["Wav2Vec2", "Hubert", "WavLM"])
def test_the_wav2vec2_family_gives_the_layers_of_transformers(tmp_path, family):
    samples = load_samples()[0][:, : 100 * 320]
    network = tiny_wav2vec2(tmp_path, family)
    padded = pad(samples, (0, 3 * 320))
    outputs = network((padded - padded.mean()) / (padded.var() + 1e-7).sqrt(), output_hidden_states=True).hidden_states
    encoder = new_encoder(tmp_path, layers=3)
    expected = torch.cat([layer_norm(outputs[tap][:, :100], [32]) for tap in (1, 2, 3)], dim=2)
    torch.testing.assert_close(encoder(samples, torch.tensor([32000]))[0], expected, atol=1e-3, rtol=0)
    use_int8(encoder)
    assert (encoder(samples, torch.tensor([32000]))[0] - expected).std() < 0.05


@pytest.mark.parametrize("make", [tiny_whisper, tiny_wav2vec2])
def test_padding_changes_nothing(tmp_path, make):
    make(tmp_path)
    encoder = new_encoder(tmp_path)
    samples = load_samples()[0][0]
    lengths = torch.tensor([len(samples), 20_001, 320, 319, 0])
    padded = samples.where(torch.arange(len(samples)) < lengths[:, None], math.nan)
    together, frames = encoder(padded, lengths)
    assert frames.tolist() == (lengths // 320).tolist()
    for own, length, count in zip(together, lengths, frames, strict=True):
        alone, _ = encoder(samples[None, :length], length[None])
        torch.testing.assert_close(own[:count], alone[0], atol=1e-3, rtol=0)


@given(SEEDS)
def test_windows_keep_every_frame_once(seed):
    samples = int(np.random.default_rng(seed).integers(3000))
    frames = np.arange(samples) // 10
    windows = Windowing(whole=8, step=5, context=1).cut(samples, sample_rate=100, hop=10)
    kept = [frames[window.samples][::10][window.kept] for window in windows]
    assert np.concatenate(kept).tolist() == list(range(samples // 10))
    assert max(len(frames[window.samples]) for window in windows) <= 800


def test_the_digest_is_of_the_encoders_weights_however_they_are_saved(tmp_path):
    tiny_whisper(tmp_path / "whole")
    tiny_whisper(tmp_path / "shards", max_shard_size="200KB")
    tiny_whisper(tmp_path / "other", seed=1)
    identity = new_encoder(tmp_path / "whole").identity
    assert len(list((tmp_path / "shards").glob("*.safetensors"))) > 1
    assert known_encoder(identity, tmp_path / "shards").identity.digest == identity.digest
    with pytest.raises(FileError, match="other: not the encoder that the model was trained on"):
        known_encoder(identity, tmp_path / "other")
    (tmp_path / "whole").rename(tmp_path / "moved")
    with pytest.raises(FileError, match="no longer in this folder; name its new one by --encoder"):
        known_encoder(identity)


def test_bad_encoders(tmp_path):
    with pytest.raises(FileError, match="no such folder"):
        new_encoder(tmp_path / "nowhere")
    with pytest.raises(FileError, match=r"it has no config\.json"):
        new_encoder(tmp_path)
    tiny_whisper(tmp_path)
    with pytest.raises(ArgumentError, match="layers must be at most 3"):
        new_encoder(tmp_path, layers=4)
    weights = tmp_path / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-9])
    with pytest.raises(FileError, match="not a whole safetensors file"):
        new_encoder(tmp_path)
    weights.rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(FileError, match="pickled weights are never read"):
        new_encoder(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "bert"}))
    with pytest.raises(FileError, match="a bert model is neither Whisper nor"):
        new_encoder(tmp_path)


@each_product
@given(SEEDS)
def test_int8_layers_are_close_to_their_twins_in_every_frame(product, seed):
    torch.manual_seed(seed)
    frames = 4 + seed % 70
    twin = torch.nn.Linear(128 * (1 + seed % 3), 50 + seed % 100).requires_grad_(False)
    inputs = torch.randn(2, frames, twin.in_features) * torch.logspace(-3, 3, frames)[:, None]
    inputs[0, 0] = 0
    layer = Int8Linear(twin, product)
    errors = (layer(inputs) - twin(inputs)).norm(dim=2)
    assert (errors <= 0.05 * (twin(inputs) - twin.bias).norm(dim=2) + 1e-6).all()
    assert torch.equal(copy.deepcopy(layer)(inputs[1, 1:4]), layer(inputs)[1, 1:4])


@each_product
@pytest.mark.parametrize("used", [1, 2, 3, 7, 50, 128, 256])
def test_int8_sums_do_not_overflow(product, used):
    """They are largest where the inputs are the weights."""
    twin = torch.nn.Linear(256, 2).requires_grad_(False)
    twin.weight[:] = torch.tensor([[1.0], [-1.0]]) * (torch.arange(256) < used)
    twin.bias[:] = 0
    torch.testing.assert_close(Int8Linear(twin, product)(twin.weight), twin(twin.weight), rtol=0.1, atol=0)


def test_the_quick_gelu_is_close_to_its_twin():
    inputs = torch.cat([torch.linspace(-12, 12, 1022), torch.tensor([-1e4, 1e4])])
    torch.testing.assert_close(QuickGelu()(inputs.clone()), torch.nn.GELU()(inputs), atol=1e-3, rtol=0)


@given(SEEDS)
def test_attention_in_integers_is_close_to_its_twin(seed):
    torch.manual_seed(seed)
    frames = 1 + seed % 300
    projected = torch.randn(2, frames, 3, 2, 32 * (1 + seed % 3)) * 10 ** (2 * torch.rand(3, 2, 1) - 1.5)
    projected[1, :, :, 1] = 0
    twin, kernel = Attention(), Attention()
    kernel.in_integers = True
    errors = (kernel(projected, None) - twin(projected, None)).abs()
    assert (errors.amax(dim=(1, 3)) <= 0.01 * projected[:, :, 2].abs().amax(dim=(1, 3))).all()


def test_the_sums_of_attention_do_not_overflow():
    kernel = Attention()
    kernel.in_integers = True
    projected = torch.ones(1, 1500, 3, 1, 64)
    projected[0, 1000:, 1:] = -1
    torch.testing.assert_close(kernel(projected, None), Attention()(projected, None), atol=1e-3, rtol=0)


def test_an_encoder_whose_extractor_is_in_a_processors_config(tmp_path):
    tiny_wav2vec2(tmp_path)
    extractor = json.loads((tmp_path / "preprocessor_config.json").read_text()) | {"sampling_rate": 8000}
    (tmp_path / "preprocessor_config.json").unlink()
    (tmp_path / "processor_config.json").write_text(json.dumps({"feature_extractor": extractor}))
    if int(import_peer("transformers").__version__.partition(".")[0]) < 5:
        pytest.skip("needs a transformers that saves it there")
    assert new_encoder(tmp_path).sample_rate == 8000
