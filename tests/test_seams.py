"""A new model, search or output format is its own code and one line that registers it. Each test adds one."""

import contextlib
import dataclasses
from types import SimpleNamespace
from typing import Annotated, ClassVar

import numpy as np
import pytest
import soundfile
import torch

import torchdecode
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples
from torchdecode.acoustic import load
from torchdecode.acoustic.ctc.given import find_tokens
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.hmm.profile import GMM_PROFILE
from torchdecode.acoustic.live import Scorer
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.profile import Preset
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.settings import POSITIVE, Setting
from torchdecode.results.files import formats
from torchdecode.results.lattice.arcs import ARC
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.search import choice
from torchdecode.search.beam.search import BeamSearch
from torchdecode.search.core.result import Partial
from torchdecode.search.core.search import cannot_stream
from torchdecode.search.options import BeamOptions

SHRINK = 0.5


class QuietModel(AcousticModel):
    """An HMM that is no GMM to the package. Its scores are half of en-us's, so it needs a profile of its own."""

    sample_rate = 16000
    hop = 160

    def __init__(self, name):
        super().__init__()
        self.inner = load.load_model("en-us")
        self.units = self.inner.units
        self.find_lexicon = self.inner.find_lexicon
        defaults = {"lm_weight": 3.75, "word_bonus": -4.5, "silence_cost": 2.5, "noise_cost": 9}
        self.profile = dataclasses.replace(
            GMM_PROFILE, presets={"soft": lambda _: defaults}, default_preset=lambda *_: Preset("soft", defaults)
        )

    def forward(self, samples, lengths):
        scores, frames = self.inner(samples, lengths)
        return SHRINK * scores, frames

    def score_lazily(self, recordings):
        batch = self.inner.score_lazily(recordings)
        return ScoreBatch(batch.inputs, batch.lengths, lambda features: SHRINK * batch.score(features))


def test_a_new_model(monkeypatch, small):
    kind = load.ModelKind("HMM", lambda name: name == "quiet", QuietModel)
    monkeypatch.setattr(load, "MODEL_KINDS", [kind, *load.MODEL_KINDS])
    for search in set(choice.search_names()) - {"greedy"}:
        recognizer = torchdecode.Recognizer.load("quiet", search=search, **small)
        assert recognizer.settings["lm_weight"] == 3.75
        assert recognizer.transcribe(SAMPLE, hotwords=["big news"])[0].text == SAMPLE_TEXT

    stream = torchdecode.Recognizer.load("quiet", **small).stream(16000, pause=np.inf)
    stream.feed(load_samples()[0][0])
    assert "big news" in stream.finish().ended[0].text
    alignment = torchdecode.Aligner.load("quiet", lexicon=small["lexicon"]).align(SAMPLE, SAMPLE_TEXT)
    assert [word.word for word in alignment.words] == SAMPLE_TEXT.split()
    with pytest.raises(torchdecode.ArgumentError, match="needs a model with Gaussian emissions"):
        torchdecode.adapt(SAMPLE, small["lm"].with_name("out.safetensors"), model="quiet")


class Loudness(list):
    """A toy transducer's frames. They are no matrix: what a frame says depends on the words before it."""

    def joint(self, frame, history):
        """Score `on` and `off`. Only a change is worth a word."""
        is_on = history[-1:] == ["on"]
        return {"off" if is_on else "on": 1 if (self[frame] > 0.01) != is_on else -1}


class SwitchModel(torch.nn.Module):
    sample_rate = 16000
    frame_seconds = 0.1
    hears_utterances_whole = False
    is_wide_band = False
    cpu_batch = 1
    device = torch.device("cpu")
    units = find_tokens(["<blank>", "on", "off"], None, None, None)
    profile = dataclasses.replace(CTC_PROFILE, own_searches={"beam": f"{__name__}:SwitchSearch"})

    def __init__(self, name):
        super().__init__()

    def score_lazily(self, recordings):
        return [Loudness(one[: len(one) // 1600 * 1600].reshape(-1, 1600).std(axis=1)) for one in recordings]

    def for_short_phrases(self):
        return self

    def live_scorer(self, pause):
        return LoudnessScorer(self)

    def find_lexicon(self, given):
        return None


class LoudnessScorer(Scorer):
    def __init__(self, model):
        self._model, self._held = model, np.empty(0)

    def take(self, piece):
        self._held = np.r_[self._held, [] if piece is None else piece]
        while len(self._held) >= 1600:
            block, self._held = np.split(self._held, [1600])
            yield from self._model.score_lazily([block])


class SwitchState:
    still_open = 0

    def __init__(self):
        SwitchState.still_open += 1
        self._words, self._starts, self._frames = [], [], 0

    def accept(self, frames):
        for frame in range(len(frames)):
            ((word, score),) = frames.joint(frame, self._words).items()
            if score > 0:
                self._words.append(word)
                self._starts.append(self._frames)
            self._frames += 1

    def partial(self):
        quiet = 0 if self._words[-1:] == ["on"] else self._frames - max(self._starts, default=0)
        return Partial(tuple(self._words), len(self._words), quiet)

    def take_back(self):
        return Loudness()

    def finish(self, request):
        times = np.array([*self._starts, self._frames + 1]) * request.frame_seconds
        spans = zip(self._words, times.tolist(), times[1:].tolist(), strict=False)
        words = tuple(Word(word=word, start=start, end=end, confidence=1) for word, start, end in spans)
        arcs = np.zeros(len(words), ARC)
        arcs["source"] = arcs["word"] = range(len(words))
        arcs["target"] = arcs["source"] + 1
        details = SimpleNamespace(words=words, others=(), graph=WordGraph(times, arcs, tuple(self._words), 0))
        scores = dict.fromkeys(("acoustic_score", "lm_score", "penalty_score"), 0)
        effort = Effort(frames=self._frames, search_seconds=0, capped_frames=0)
        return Transcript(text=" ".join(self._words), **scores, complete=True, stats=effort, details=details)

    def close(self):
        SwitchState.still_open -= 1


class SwitchSearch:
    def __init__(self, space, options, engine):
        self.space = space

    def decode(self, batch, request):
        transcripts = []
        for frames in batch:
            with contextlib.closing(self.start()) as state:
                state.accept(frames)
                transcripts.append(state.finish(request))
        return transcripts

    def start(self, stride=None):
        return SwitchState()

    def takes_batches(self, device):
        return False


def test_a_model_whose_scores_depend_on_the_hypothesis(monkeypatch, tmp_path):
    kind = load.ModelKind("CTC", lambda name: name == "switch", SwitchModel)
    monkeypatch.setattr(load, "MODEL_KINDS", [kind, *load.MODEL_KINDS])
    burst = np.random.default_rng(0).normal(0, np.repeat([1e-3, 0.1, 1e-3], 16000))
    soundfile.write(path := tmp_path / "twice.wav", np.tile(burst, 2), 16000)
    recognizer = torchdecode.Recognizer.load("switch")
    (transcript,) = recognizer.transcribe(path)
    assert [(word.word, round(word.start)) for word in transcript.words] == [
        ("on", 1),
        ("off", 2),
        ("on", 4),
        ("off", 5),
    ]

    torchdecode.run_job(path, tmp_path / "out.txt", model="switch")
    assert (tmp_path / "out.txt").read_text() == "twice on off on off\n"

    with recognizer.stream(16000) as stream:
        ended = [one for piece in np.split(np.tile(burst, 2), 40) for one in stream.feed(piece).ended]
        assert [(one.text, round(one.words[0].start)) for one in ended] == [("on off", 1), ("on off", 4)]
        assert SwitchState.still_open == 1
    assert SwitchState.still_open == 0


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

    def start(self, stride=None):
        raise cannot_stream("opening")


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
