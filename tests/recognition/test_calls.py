"""Recordings whose channels are heard apart."""

import json

import numpy as np
import pytest
import soundfile
from praatio.textgrid import openTextgrid

from tests.support import SAMPLE, SAMPLE_TEXT, run
from torchdecode import ArgumentError, Recognizer, Spotter, Word
from torchdecode.results.turns import in_turns, paragraphs

RATE = 16000
SPEECH = soundfile.read(SAMPLE, dtype="float32")[0]
FIRST, SECOND = "which was the big news of the day", "and how could i not have been"


def call(leak=0.0, delay=0):
    """The second channel says the first half of the sample, and the first channel then answers with the rest."""
    cut = round(1.75 * RATE)
    sides = np.zeros((2, len(SPEECH) + RATE), np.float32)
    sides[1, :cut], sides[0, cut + RATE :] = SPEECH[:cut], SPEECH[cut:]
    return sides + leak * np.roll(sides[::-1], delay, axis=1) + np.random.default_rng(0).normal(0, 2e-3, sides.shape)


@pytest.fixture
def small(small, tmp_path):
    """With an LM that knows the order of the words, since the model slips on so little speech."""
    (text := tmp_path / "said.txt").write_text(f"{FIRST}\n{SECOND}\n{SAMPLE_TEXT}\n" * 20)
    assert run("lm", "build", text, "-o", small["lm"].with_name("said.arpa"))[0] == 0
    return small | {"lm": small["lm"].with_name("said.arpa")}


def by_channel(transcript):
    return [" ".join(word.word for word in transcript.words if word.channel == channel) for channel in (0, 1)]


@pytest.mark.parametrize(("leak", "delay"), [(0, 0), (0.2, 0), (0.2, 2000)])
def test_each_channel_has_its_own_words_and_none_that_leaked(small, leak, delay):
    recognizer = Recognizer.load(**small)
    (transcript,) = recognizer.transcribe(call(leak, delay), sample_rate=RATE, channel="each")
    assert transcript.text == SAMPLE_TEXT and by_channel(transcript) == [SECOND, FIRST]
    if leak:
        assert "big news" in recognizer.transcribe(call(leak, delay), sample_rate=RATE, channel=0)[0].text


def test_two_who_speak_at_once_are_both_heard_and_a_copy_is_not(small):
    recognizer = Recognizer.load(**small)
    both = np.stack([np.pad(SPEECH, (0, RATE)), np.pad(0.3 * SPEECH, (RATE, 0))])
    audio = [both, np.stack([SPEECH, SPEECH]), SPEECH, np.zeros((2, 0), np.float32)]
    heard = list(map(by_channel, recognizer.transcribe(audio, sample_rate=RATE, channel="each")))
    assert heard == [[SAMPLE_TEXT] * 2, [SAMPLE_TEXT, ""], [SAMPLE_TEXT, ""], ["", ""]]


def test_every_format_shows_the_channels(small, tmp_path):
    soundfile.write(path := tmp_path / "call.wav", call().T, RATE)

    def written(kind, channel="each"):
        flags = [f"--{name}={file}" for name, file in small.items()]
        status, output, messages = run("transcribe", path, *flags, "--channel", channel, "--format", kind)
        assert (status, messages) == (0, [])
        return output

    assert written("prose") == f"Channel 1: {FIRST}\n\nChannel 0: {SECOND}\n\n"
    assert [line.split()[1] for line in written("ctm").splitlines()] == ["1"] * 7 + ["2"] * 8
    assert {line.split()[1] for line in written("ctm", 1).splitlines()} == {"2"}
    assert f"<v Channel 1>{FIRST}\n" in written("vtt") and f"Channel 0: {SECOND}\n" in written("srt")
    assert [word["channel"] for word in json.loads(written("jsonl"))["words"]] == [1] * 8 + [0] * 7
    (grid := tmp_path / "grid").write_text(written("textgrid"))
    assert openTextgrid(str(grid), False).tierNames == ("Channel 0", "Channel 1")


def test_what_cannot_take_each_channel_says_so(small):
    with pytest.raises(ArgumentError, match="nbest must be 1"):
        Recognizer.load(**small).transcribe(SAMPLE, channel="each", nbest=2)
    with pytest.raises(ArgumentError, match="whole number from 0, got 'each'"):
        Spotter.load(["big"], lexicon=small["lexicon"]).spot(SAMPLE, channel="each")


def said(text, start, channel=None):
    times = enumerate(text.split())
    return [
        Word(word=one, start=start + n / 4, end=start + (n + 1) / 4, confidence=1, channel=channel) for n, one in times
    ]


def test_a_word_thrown_in_waits_for_the_end_of_the_sentence():
    words = in_turns([said("It began on Monday. Then it hurt.", 0, 0), said("Yes.", 0.3, 1)])
    assert " ".join(word.word for word in words) == "It began on Monday. Yes. Then it hurt."


def test_paragraphs_end_at_long_pauses_and_after_ample_sentences():
    words = said("One two.", 0) + said("Three.", 1.2) + said("So it goes on and on and on. " * 20, 4)
    assert [len(paragraph) for paragraph in paragraphs(words)] == [3, 104, 56]
