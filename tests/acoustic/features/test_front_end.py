import numpy as np
import pocketsphinx
import pytest
import torch

from tests.support import load_samples
from torchdecode import ArgumentError
from torchdecode.acoustic.features import noise
from torchdecode.acoustic.features.front_end import FrontEnd, FrontEndOptions
from torchdecode.acoustic.hmm.sphinx.model import read_model


def close(actual, expected, tolerance=1e-3):
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=0)


def test_check_values(en_us_model, corpora):
    audio = load_samples(corpora / "clean" / "1034-121119-0000.flac")
    (cepstra,), frames = en_us_model.front_end.cepstra(*audio)
    assert frames.tolist() == [len(cepstra)] == [786]
    close(cepstra[0, :7], [39.7794, 0.4937, -3.1946, 0.0353, 0.4437, 0.8683, -2.6559])
    close(cepstra[0, 7:], [12.5008, 7.0874, 13.7046, 8.2202, -8.8777, -6.5327])
    close(cepstra[[100, 785], :4], [[52.2640, 22.3889, -3.2999, 18.2303], [43.2480, 3.7201, -20.9483, 9.2492]])
    (features,), _ = en_us_model.front_end(*audio)
    close((cepstra - features[:, :13])[5, :4], [46.0318, 9.5422, -9.6145, 5.3185])
    streams = [[-6.2524, -9.0485, 6.4199], [-1.7843, -6.5734, -9.4414], [-1.6026, -2.9090, -3.6346]]
    close(features[0].view(3, 13)[:, :3], streams)

    noisy = FrontEnd(FrontEndOptions(**vars(en_us_model.front_end.options) | {"remove_noise": False}))
    close(noisy.cepstra(*audio)[0][0, 100, :4], [55.6482, 20.1918, -2.2239, 21.2278])
    scores = en_us_model.emissions.products(features[100:101])[0]
    assert scores.argmax() == 3461
    close(scores[[3461, 0, 96]], [-148.859, -169.713, -164.181], 1e-2)


@pytest.mark.parametrize("name", ["an4_ci_cont", "tidigits/hmm"])
def test_cepstra_equal_pocketsphinx(sphinx_data, tmp_path, name):
    samples, lengths = load_samples()
    peer = pocketsphinx.Decoder(
        hmm=str(sphinx_data / name), lm=None, dict=None, mfclogdir=str(tmp_path), loglevel="FATAL"
    )
    peer.config["dither"] = False
    peer.reinit_feat()
    peer.add_fsg("any", peer.create_fsg("any", 0, 1, [(0, 1, 1.0, "<sil>")]))
    peer.activate_search("any")
    peer.start_utt()
    peer.process_raw((samples * 32768).short().numpy().tobytes(), full_utt=True)
    peer.end_utt()
    expected = np.fromfile(next(tmp_path.iterdir()), ">f4")[1:].reshape(-1, 13)
    close(read_model(sphinx_data / name).front_end.cepstra(samples, lengths)[0][0], expected, 2e-3)


@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (1, 1), (409, 1), (410, 2), (569, 2), (570, 3)])
def test_frame_counts(en_us_model, samples, frames):
    scores, lengths = en_us_model(torch.zeros(1, samples), torch.tensor([samples]))
    assert lengths.tolist() == [frames]
    assert scores.shape[1] >= frames
    assert scores.isfinite().all()


@pytest.mark.parametrize("changes", [{}, {"layout": "s2_4x", "remove_dc": True, "divide_by_deviation": True}])
def test_padding_and_companions_change_nothing(en_us_model, changes):
    front_end = FrontEnd(FrontEndOptions(**vars(en_us_model.front_end.options) | changes))
    lengths = torch.tensor([20000, 0, 1, 7777])
    batch = load_samples()[0][:, :20000].repeat(4, 1).masked_fill(torch.arange(20000) >= lengths[:, None], torch.nan)
    features, frames = front_end(batch, lengths)
    for item, length in enumerate(lengths):
        alone, _ = front_end(batch[item : item + 1, :length], length[None])
        close(features[item, : frames[item]], alone[0, : frames[item]])


def test_noise_kernel_equals_its_twin():
    energies = torch.randn(3, 200, 25, generator=torch.Generator().manual_seed(0)).mul(4).add(8).exp()
    energies[0, :50] = energies[1, 100:] = 0
    gains = torch.empty_like(energies)
    noise._track_gains(energies.numpy(), gains.numpy())
    torch.testing.assert_close(gains, noise.track_gains(energies), rtol=1e-3, atol=1e-4)


def test_bad_shapes_and_lengths_are_refused(en_us_model):
    with pytest.raises(ArgumentError, match=r"\(100,\) and \(1,\)"):
        en_us_model(torch.zeros(100), torch.tensor([100]))
    with pytest.raises(ArgumentError, match=r"101.*100"):
        en_us_model(torch.zeros(1, 100), torch.tensor([101]))
