"""The published models, on the sample. Each is a download of 2.5 GB."""

import numpy as np
import pytest
import torch

from tests.acoustic.neural.parakeet.support import SPEECH
from tests.support import SAMPLE, SAMPLE_TEXT, require
from torchdecode import Aligner, FileError, Recognizer, Spotter, word_errors
from torchdecode.results.files.subtitles import cues_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::torchdecode.TorchdecodeWarning")]

TDT, CTC = "nvidia/parakeet-tdt-0.6b-v3", "nvidia/parakeet-ctc-0.6b"
RATE = 16000


def load(name, **keywords):
    try:
        return Recognizer.load(name, **keywords)
    except FileError as error:
        return require(False, f"{name} ({error})")


def errors(said, heard):
    return word_errors({"a": said}, {"a": heard}, normalise=True).errors


@pytest.fixture(scope="module")
def tdt():
    return load(TDT)


def test_the_transducer_writes_the_sample_with_its_marks_and_times(tdt, recognizer):
    (transcript,) = tdt.transcribe(SAMPLE)
    assert errors(SAMPLE_TEXT, transcript.text) == 0 and transcript.text.endswith("how could I not have been?")
    starts = [[word.start for word in one.words] for one in (transcript, recognizer.transcribe(SAMPLE)[0])]
    assert starts[0] == pytest.approx(starts[1], abs=0.2)
    assert min(word.confidence for word in transcript.words) > 0.5


def test_a_short_clip_between_silences_is_heard(tdt):
    clip = SPEECH[28_000:51_000]
    hiss = np.random.default_rng(0).normal(0, 3e-4, 3 * RATE).astype(np.float32)
    heard = tdt.transcribe([clip, np.pad(clip, RATE), np.concatenate([hiss, clip, hiss])], sample_rate=RATE)
    assert [errors("and how could i not have been", one.text) for one in heard] == [0, 0, 0]
    assert [round(one.words[0].start) for one in heard] == [0, 1, 3]


def test_what_is_not_speech_has_no_words(tdt):
    time = np.arange(4 * RATE) / RATE
    tone, noise = np.sin(2 * np.pi * 440 * time), np.random.default_rng(0).normal(size=len(time))
    sounds = [0 * tone, tone, noise, tone * (time % 1 < 0.5), noise * (time > 2), np.sin(2 * np.pi * 400 * time**2)]
    assert [one.text for one in tdt.transcribe([0.2 * one for one in sounds], sample_rate=RATE)] == [""] * 6


def test_no_word_is_lost_or_doubled_where_pieces_overlap(tdt):
    (transcript,) = tdt.transcribe(np.tile(np.r_[SPEECH[2_400:24_000], SPEECH[28_000:51_000]], 14), sample_rate=RATE)
    assert errors(" ".join([SAMPLE_TEXT] * 14), transcript.text) <= 2
    assert len(list(cues_of(transcript))) >= 7


@pytest.mark.parametrize("name", [TDT, "en-us-large"])
def test_telephone_audio_gets_no_warning(name):
    spectrum = np.fft.rfft(SPEECH)
    spectrum[len(spectrum) * 3400 // 8000 :] = 0
    assert errors(SAMPLE_TEXT, load(name).transcribe(np.fft.irfft(spectrum), sample_rate=RATE)[0].text) == 0


def test_the_transducer_takes_hotwords_an_lm_and_a_grammar_and_aligns(tdt):
    assert "the Big NEWS of the Dey," in tdt.transcribe(SAMPLE, hotwords={"Big NEWS": 1, "the Dey": 30})[0].text
    assert load(TDT, lm="en-us", lm_weight=1).transcribe(SAMPLE)[0].text == tdt.transcribe(SAMPLE)[0].text
    matched, unmatched = (load(TDT, grammar=[one, "stop"]).transcribe(SAMPLE)[0] for one in (SAMPLE_TEXT, "which was"))
    assert (matched.text, unmatched.matched) == (SAMPLE_TEXT, False)
    assert Aligner.load(TDT).align(SAMPLE, SAMPLE_TEXT).words[4].start == pytest.approx(0.85, abs=0.1)


def test_the_transducer_fills_slots_and_any_speech(tmp_path):
    (rules := tmp_path / "a.gram").write_text("public <a> = which was the <what> <GARBAGE> been; <what> = big news;")
    alone, beside = (load(TDT, grammar=rules, lm=lm).transcribe(SAMPLE)[0] for lm in (None, "none"))
    assert (alone.text, alone.slots["what"]) == ("which was the big news been", "big news")
    assert beside.matched and errors(SAMPLE_TEXT, beside.text) == 0


@pytest.mark.parametrize("name", [TDT, "en-us-neural"])
def test_a_stream_guesses_on_the_way_and_answers_within_a_second(name):
    hiss = np.random.default_rng(0).normal(0, 3e-4, 2 * RATE).astype(np.float32)
    samples, stream = np.r_[SPEECH, hiss, SPEECH, hiss], load(name).stream(RATE)
    updates = {end / RATE: stream.feed(samples[end - 320 : end]) for end in range(320, len(samples), 320)}
    ended = {now: errors(SAMPLE_TEXT, one.text) for now, update in updates.items() for one in update.ended}
    assert list(ended.values()) == [0, 0]
    last_word = Aligner.load("en-us").align(SAMPLE, SAMPLE_TEXT).words[-1]  # A transducer's own times are too coarse.
    for now, start in zip(ended, (0, len(samples) / RATE / 2), strict=True):
        assert 0 < now - start - last_word.end < 1
    assert "big news" in updates[3.0].guess and not stream.finish().ended


def test_a_wrong_word_spoils_a_key_phrase():
    phrases = ["which was the big news of the day", "which was the big dog of the day", "how could i not have sung"]
    for given in (phrases, phrases[1:]):
        hits = Spotter.load(given, model="en-us-neural").spot(SAMPLE)[0].hits
        assert [hit.keyword for hit in hits] == given[:-2]


def test_the_ctc_model_hears_and_aligns_the_sample():
    ctc = load(CTC)
    assert ctc.transcribe(SAMPLE)[0].text == SAMPLE_TEXT
    scores = ctc.model(torch.tensor(SPEECH)[None], torch.tensor([len(SPEECH)]))
    assert ctc.decoder.decode(*scores)[0].text == load(CTC, search="greedy").transcribe(SAMPLE)[0].text == SAMPLE_TEXT
    assert Aligner.load(CTC).align(SAMPLE, SAMPLE_TEXT).words[4].start == pytest.approx(0.85, abs=0.2)


def test_the_large_hmm_hears_the_sample_and_times_its_phones():
    assert load("en-us-large").transcribe(SAMPLE)[0].text == SAMPLE_TEXT
    ours, theirs = (Aligner.load(name).align(SAMPLE, SAMPLE_TEXT).words for name in ("en-us-large", "en-us"))
    assert [word.start for word in ours] == pytest.approx([word.start for word in theirs], abs=0.1)
    assert [phone.phone for phone in ours[3].phones] == ["B", "IH", "G"]
