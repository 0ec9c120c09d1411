"""`Recognizer.ctc`."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.support import SAMPLE, import_peer, load_samples
from torchdecode import ArgumentError, Recognizer

TOKENS = [*"-|ab"]
HOP = 80


def by_level(samples):
    """A frame's amplitude is a tenth of its token's column."""
    levels = samples.unfold(1, HOP, HOP).abs().mean(dim=2)
    return -100 * (levels[..., None] - torch.arange(len(TOKENS)) / 10).abs()


class WithLengths(torch.nn.Module):
    def __init__(self, leak=0):
        super().__init__()
        self.leak = leak
        self.dropout = torch.nn.Dropout(0.9)
        self.sizes = []

    def forward(self, samples, lengths=None):
        self.sizes.append(len(samples))
        return self.dropout(by_level(samples + self.leak * samples.shape[1])), lengths // HOP


def said(text):
    levels = np.repeat([TOKENS.index(token) / 10 for token in text], 10 * HOP)
    return (levels * np.resize([1, -1], len(levels))).astype(np.float32)


@pytest.mark.parametrize(
    "wrap",
    [lambda run: run, lambda run: lambda x: run(x).numpy(), lambda run: lambda x: SimpleNamespace(logits=run(x))],
    ids=["tensor", "array", "field"],
)
def test_a_function_has_its_frame_rate_measured(wrap):
    recognizer = Recognizer.ctc(wrap(by_level), TOKENS, sample_rate=8000)
    (result,) = recognizer.transcribe(said("ab-|b"), sample_rate=8000)
    assert [(word.word, word.start, word.end) for word in result.words] == [("ab", 0, 0.2), ("b", 0.4, 0.5)]


@pytest.mark.parametrize(("leak", "size"), [(0, 2), (1e-5, 1)])
def test_a_module_is_batched_unless_padding_leaks(leak, size):
    network = WithLengths(leak)
    scores, lengths = Recognizer.ctc(network, TOKENS).model(torch.full((2, 8000), 0.2), torch.tensor([8000, 4000]))
    assert (network.sizes[-1], lengths.tolist()) == (size, [100, 50])
    assert leak or (scores[1, :50].argmax(dim=1) == 2).all()


def test_a_torchaudio_bundle_gives_its_greedy_text(monkeypatch):
    torchaudio = import_peer("torchaudio")
    bundle = torchaudio.pipelines.WAV2VEC2_ASR_BASE_960H
    torch.manual_seed(0)
    network = torchaudio.models.wav2vec2_model(**bundle._params | {"encoder_num_layers": 1}).eval()
    monkeypatch.setattr(type(bundle), "get_model", lambda _: network)  # Its own weights are a pickle from the web.
    with torch.no_grad():
        path = network(load_samples()[0] - load_samples()[0].mean())[0][0].argmax(dim=1).unique_consecutive()
    greedy = "".join(bundle.get_labels()[token] for token in path if token).replace("|", " ")
    assert Recognizer.ctc(bundle).transcribe(SAMPLE)[0].text == " ".join(greedy.split()) != ""


@pytest.mark.parametrize(
    ("model", "tokens", "message"),
    [
        (by_level, None, "needs its tokens"),
        ("model.pt", TOKENS, "must be a module, a function or a torchaudio bundle"),
        (by_level, TOKENS[:3], "but there are 3 tokens"),
        (lambda samples: by_level(samples).transpose(0, 1), TOKENS, r"must return logits \(batch, frame, token\)"),
        (lambda samples: by_level(samples)[:, :5], TOKENS, "no more frames for longer audio"),
    ],
)
def test_what_cannot_work_is_explained(model, tokens, message):
    with pytest.raises(ArgumentError, match=message):
        Recognizer.ctc(model, tokens)
