"""The shipped head, with its encoder from the hub, in every use of an HMM."""

import json
import os
import shutil

import numpy as np
import pytest
import soundfile
import torch

import torchdecode
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, run, timed_words
from torchdecode import Aligner, Decoder, IsolatedRecognizer, Recognizer
from torchdecode.acoustic.hub import fetch
from torchdecode.base.defaults import NEURAL, checkpoint
from torchdecode.results.files.transcripts import read_texts

pytestmark = pytest.mark.slow

RATE = 16000
SECONDS = np.arange(4 * RATE) / RATE
SPEECH = load_samples()[0][0].numpy()


@pytest.fixture(scope="module")
def neural():
    return Recognizer.load(NEURAL)


def searching(neural, **settings):
    return Recognizer(neural.model, Decoder.hmm(neural.model, **settings))


def tone(hz, harmonics=1):
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(hz, SECONDS.shape)) / RATE
    return sum(np.sin(number * phase) / number for number in range(1, harmonics + 1))


def noise(smoothing=1):
    white = np.random.default_rng(smoothing).standard_normal(len(SECONDS))
    return np.convolve(white, np.hanning(smoothing + 2), "same")


# Made in other ways than the sounds of training.
SOUNDS = {
    "silence": 0 * SECONDS,
    "tone": tone(440),
    "dial tone": tone(350) + tone(440),
    "sweep": tone(np.geomspace(100, 6000, len(SECONDS))),
    "tune": tone(np.repeat([262, 294, 330, 262, 392, 349, 330, 196], RATE // 2), 5) * np.exp(-4 * (SECONDS % 0.5)),
    "square tune": np.sign(tone(np.repeat([220, 277, 330, 440] * 4, RATE // 4))),
    "clicks": 1.0 * (np.arange(len(SECONDS)) % 5000 == 100),
    "knocks": noise(12) * np.exp(-60 * (SECONDS % 0.4)),
    "hiss": noise(),
    "wind": noise(40) * (1.2 + np.sin(2.1 * SECONDS) * np.sin(5.3 * SECONDS)),
}


@pytest.mark.filterwarnings("ignore:.*nothing above 4 kHz")
@pytest.mark.parametrize("name", SOUNDS)
def test_what_is_not_speech_has_no_words(neural, name):
    sound = SOUNDS[name] / max(np.abs(SOUNDS[name]).max(), 1)
    results = neural.transcribe([(sound * peak).astype(np.float32) for peak in (0.9, 0.02)], sample_rate=RATE)
    assert [result.text for result in results] == ["", ""]


def test_speech_between_tunes_keeps_its_words(neural):
    tune = (0.1 * SOUNDS["tune"]).astype(np.float32)
    (result,) = neural.transcribe(np.r_[tune, SPEECH, tune], sample_rate=RATE)
    assert result.text == SAMPLE_TEXT


@pytest.mark.parametrize(
    "settings",
    [
        {"search": "envelope"},
        {"search": "two-pass"},
        {"search": "top-n"},
        {"engine": "tensor"},
        {"engine": "reference"},
    ],
    ids=lambda settings: next(iter(settings.values())),
)
def test_every_search_and_engine_hears_the_same(neural, settings):
    (expected,), (result,) = (one.transcribe(SAMPLE, nbest=3) for one in (neural, searching(neural, **settings)))
    assert result.text == SAMPLE_TEXT
    assert result.score == pytest.approx(expected.score, abs=0.05)
    assert len({one.text for one in result.nbest}) == len(result.nbest) > 1  # A pruned graph may hold just two.
    assert result.graph.nbest(1)[0].text == SAMPLE_TEXT


def test_padding_changes_no_score(neural):
    lengths = torch.tensor([len(SPEECH), 20_001, 0])
    padded = torch.from_numpy(SPEECH).where(torch.arange(len(SPEECH)) < lengths[:, None], torch.nan)
    together, frames = neural.model(padded, lengths)
    alone, _ = neural.model(padded[1:2, :20_001], lengths[1:2])
    assert frames.tolist() == (lengths // 320).tolist()
    assert torch.equal(together[1, : frames[1]], alone[0])
    assert [one.text for one in neural.decoder.decode(together, frames)][::2] == [SAMPLE_TEXT, ""]


def test_a_batch_stays_on_the_models_device():
    model = Recognizer.load(NEURAL).model.to("meta")
    scores, _ = model(torch.zeros(3, RATE), torch.tensor([RATE, 9000, 500]))
    assert (scores.device.type, scores.shape) == ("meta", (3, 50, model.units.columns))


def test_grammars_and_hotwords(neural):
    (inside,) = searching(neural, grammar=[SAMPLE_TEXT, "turn on the lamp"]).transcribe(SAMPLE)
    (outside,) = searching(neural, grammar=["what is the weather like in the city today"]).transcribe(SAMPLE)
    assert (inside.text, outside.text, outside.matched) == (SAMPLE_TEXT, "", False)
    with pytest.warns(torchdecode.TorchdecodeWarning, match="nooze"):
        # The trigram knows "the big news of the day" well, so a homophone needs much more than the usual weight.
        assert "big nooze" in neural.transcribe(SAMPLE, hotwords={"big nooze": 25})[0].text


def test_word_and_phone_times_are_close_to_those_of_the_gaussians(neural):
    ours, theirs = (Aligner.load(model).align(SAMPLE, SAMPLE_TEXT).words for model in (NEURAL, "en-us"))
    assert [word.start for word in ours] == pytest.approx([word.start for word in theirs], abs=0.07)
    assert [phone.phone for phone in ours[4].phones] == ["N", "UW", "Z"]
    assert timed_words(neural.transcribe(SAMPLE)[0]) == [(word.word, word.start, word.end) for word in ours]


@pytest.mark.parametrize("repeats", [6, 15], ids=["in windows", "in pieces"])
def test_long_recordings(neural, repeats):
    (result,) = neural.transcribe(np.tile(SPEECH, repeats), sample_rate=RATE)
    assert torchdecode.word_errors({"": f"{SAMPLE_TEXT} " * repeats}, {"": result.text}).wer < 5
    assert result.words[-1].end == pytest.approx(repeats * len(SPEECH) / RATE, abs=0.6)


def test_a_stream_ends_each_utterance_at_its_pause(neural):
    stream = neural.stream(RATE)
    samples = np.r_[SPEECH, np.zeros(2 * RATE, np.float32), SPEECH]
    updates = [*map(stream.feed, np.array_split(samples, 50)), stream.finish()]
    assert [utterance.text for update in updates for utterance in update.ended] == [SAMPLE_TEXT] * 2


@pytest.mark.parametrize("search", ["syllabic", "beam"])
def test_isolated_words(neural, small, search):
    spans = {
        word.word: slice(round(word.start * RATE), round(word.end * RATE))
        for word in neural.transcribe(SAMPLE)[0].words
    }
    pause = np.zeros(RATE // 2, np.float32)
    samples = np.r_[pause, SPEECH[spans["news"]], pause, SPEECH[spans["day"]], pause]
    recognizer = IsolatedRecognizer.load(NEURAL, lexicon=small["lexicon"], search=search)
    assert recognizer.transcribe(samples, sample_rate=RATE)[0].text == "news day"


def test_a_job_with_workers_and_a_plot(neural, tmp_path):
    for name in "ab":
        soundfile.write(tmp_path / f"{name}.wav", SPEECH, RATE)
    assert run("transcribe", tmp_path, "--model", NEURAL, "--jobs", 2, "-o", tmp_path / "out.jsonl")[0] == 0
    assert [json.loads(line)["text"] for line in (tmp_path / "out.jsonl").read_text().splitlines()] == [SAMPLE_TEXT] * 2
    neural.plot(SAMPLE, tmp_path / "plot.svg")
    assert "news" in (tmp_path / "plot.svg").read_text()


def test_without_a_network_the_error_says_what_works(neural, tmp_path):
    offline = {"env": os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path / "empty")}}
    status, _, (message,) = run("transcribe", SAMPLE, "--model", NEURAL, **offline)
    assert status != 0 and "hf download openai/whisper-base" in message and "--encoder FOLDER" in message
    assert run("pronounce", "news", "--model", NEURAL, **offline)[1].split() == [
        "news",
        "N",
        "UW",
        "Z",
        "news(2)",
        "N",
        "Y",
        "UW",
        "Z",
    ]

    for name in ("config.json", "model.safetensors"):
        shutil.copy(fetch("openai/whisper-base", name), tmp_path)
    result = run("transcribe", SAMPLE, "--model", NEURAL, "--encoder", tmp_path, **offline)
    assert result == (0, f"{SAMPLE.stem} {SAMPLE_TEXT}\n", [])


def test_the_head_is_small():
    assert checkpoint(NEURAL).stat().st_size < 15e6


def test_ordinary_voices_are_readable(neural, corpora):
    said = dict(list(read_texts(corpora / "voices" / "text").items())[1::2])
    results = neural.transcribe([next((corpora / "voices").glob(f"{name}.*")) for name in said])
    assert torchdecode.word_errors(said, {result.id: result.text for result in results}).wer < 25


@pytest.mark.parametrize("gain", [1e-4, 32767])
def test_very_faint_speech_and_floats_in_16_bit_units_are_heard(neural, gain):
    assert neural.transcribe(gain * load_samples()[0][0], sample_rate=16000)[0].text == SAMPLE_TEXT
