"""A new model, search or output format is its own code and one line that registers it. Each test adds one."""

import dataclasses
from typing import Annotated, ClassVar

import numpy as np
import pytest
import torch

import torchdecode
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples
from torchdecode.acoustic import load
from torchdecode.acoustic.hmm.profile import GMM_PROFILE
from torchdecode.acoustic.live import WindowScorer
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.settings import POSITIVE, Setting
from torchdecode.results.files import formats
from torchdecode.search import choice
from torchdecode.search.beam.search import BeamSearch
from torchdecode.search.options import BeamOptions

SHRINK = 0.5


class QuietModel(torch.nn.Module):
    """An HMM that is no GMM to the package. Its scores are half of en-us's, so it needs a profile of its own."""

    sample_rate = 16000
    frame_seconds = 0.01
    is_wide_band = True
    device = torch.device("cpu")

    def __init__(self, name):
        super().__init__()
        self.inner = load.load_model("en-us")
        self.units = self.inner.units
        self.find_lexicon = self.inner.find_lexicon
        defaults = {"lm_weight": 3.75, "word_bonus": -4.5, "silence_cost": 2.5, "noise_cost": 9}
        self.profile = dataclasses.replace(GMM_PROFILE, defaults=defaults)

    def forward(self, samples, lengths):
        scores, frames = self.inner(samples, lengths)
        return SHRINK * scores, frames

    def score_lazily(self, recordings):
        batch = self.inner.score_lazily(recordings)
        return ScoreBatch(batch.inputs, batch.lengths, lambda features: SHRINK * batch.score(features))

    def live_scorer(self):
        return WindowScorer(self.score_lazily, self.sample_rate, self.frame_seconds)


def test_a_new_model(monkeypatch, small):
    kind = load.ModelKind("HMM", lambda name: name == "quiet", QuietModel)
    monkeypatch.setattr(load, "MODEL_KINDS", [kind, *load.MODEL_KINDS])
    for search in choice.search_names():
        recognizer = torchdecode.Recognizer.load("quiet", search=search, **small)
        assert recognizer.decoder.runner.options.lm_weight == 3.75
        assert recognizer.transcribe(SAMPLE, hotwords=["big news"])[0].text == SAMPLE_TEXT

    stream = torchdecode.Recognizer.load("quiet", **small).stream(16000, pause=np.inf)
    stream.feed(load_samples()[0][0])
    assert "big news" in stream.finish().ended[0].text
    alignment = torchdecode.Aligner.load("quiet", lexicon=small["lexicon"]).align(SAMPLE, SAMPLE_TEXT)
    assert [word.word for word in alignment.words] == SAMPLE_TEXT.split()
    with pytest.raises(torchdecode.ArgumentError, match="needs a model with Gaussian emissions"):
        torchdecode.adapt(SAMPLE, small["lm"].with_name("out.safetensors"), model="quiet")


@dataclasses.dataclass(frozen=True, kw_only=True)
class OpeningOptions(BeamOptions):
    SEARCH: ClassVar[str] = "opening"

    opening_frames: Annotated[int, Setting("How much of a recording is searched.", POSITIVE)] = 100


class OpeningSearch:
    def __init__(self, space, options, engine):
        self._beam = BeamSearch(space, options, engine)
        self._frames = options.opening_frames
        self.space = self._beam.space

    def decode(self, batch, request):
        return self._beam.decode(batch._replace(lengths=[min(one, self._frames) for one in batch.lengths]), request)

    def takes_batches(self, device):
        return False


def test_a_new_search(monkeypatch, small):
    monkeypatch.setitem(choice.SEARCHES, OpeningOptions, f"{__name__}:OpeningSearch")
    recognizer = torchdecode.Recognizer.load(search="opening", opening_frames=120, **small)
    (transcript,) = recognizer.transcribe(SAMPLE)
    assert transcript.stats.frames == 120 and transcript.text.startswith("which was the")
    with pytest.raises(torchdecode.ArgumentError, match="only the beam search can stream"):
        recognizer.stream(16000)
    with pytest.raises(torchdecode.ArgumentError, match="opening_frames must be positive, got 0"):
        torchdecode.Decoder.hmm(search="opening", opening_frames=0)
    with pytest.raises(torchdecode.ArgumentError, match="opening_frames is a setting of the opening search"):
        torchdecode.Decoder.hmm(opening_frames=5)


def test_a_new_output_format(monkeypatch, small, tmp_path):
    trn = formats.OutputFormat("trn", (".trn",), lambda transcript: f"{transcript.text} ({transcript.id})")
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, trn])
    torchdecode.run_job(SAMPLE, tmp_path / "out.TRN", **small)
    assert (tmp_path / "out.TRN").read_text() == f"{SAMPLE_TEXT} ({SAMPLE.stem})\n"
    with pytest.raises(torchdecode.ArgumentError, match="only text and jsonl can list several sentences"):
        torchdecode.run_job(SAMPLE, tmp_path / "list.trn", nbest=2, **small)
