import itertools
import json
import math
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soxr

from tests.audio.test_read import SAMPLES, encode
from tests.recognition.test_ctc_decoder import TOKENS, spoken
from tests.support import SAMPLE_TEXT, load_samples, start, timed_words
from torchdecode import ArgumentError, Decoder, Recognizer
from torchdecode.search.space.overlay import OverlayBuffer

PAUSE = np.random.default_rng(0).normal(0, 1e-3, 4 * 16000).astype(np.float32)
THRICE = np.concatenate([PAUSE, SAMPLES, PAUSE, SAMPLES, PAUSE[:16000], SAMPLES])


def updates(stream, whole, size):
    return [*(stream.feed(whole[first : first + size]) for first in range(0, len(whole), size)), stream.finish()]


def utterances(stream, whole, size):
    return [one for update in updates(stream, whole, size) for one in update.ended]


def check_stable_words(all_updates):
    """Return how many words were stable at most."""
    stable, most = [], 0
    for update in all_updates:
        assert (update.ended[0].text if update.ended else update.stable).split()[: len(stable)] == stable
        stable = update.stable.split()
        most = max(most, len(stable))
    return most


def test_utterances_end_at_pauses_on_the_streams_clock_and_stable_words_stay(recognizer):
    all_updates = updates(recognizer.stream(16000), THRICE, 1600)
    ended = [(number / 10, one) for number, update in enumerate(all_updates) for one in update.ended]
    assert [one.text.split()[2:8] for _, one in ended] == [SAMPLE_TEXT.split()[2:8]] * 3
    (alone,), length = recognizer.transcribe(SAMPLES, sample_rate=16000), len(SAMPLES) / 16000
    for (heard_at, one), began in zip(ended, (4, 8 + length, 9 + 2 * length), strict=True):
        assert one.words[4].start == pytest.approx(began + alone.words[4].start, abs=0.05)
        assert heard_at - one.words[-1].end < 1.3
    assert check_stable_words(all_updates) > 8
    assert any(update.guess for update in all_updates[40:55])


def test_the_size_of_the_pieces_changes_nothing_and_threads_share_a_model(recognizer):
    def heard(size):
        return [(timed_words(one), one.score) for one in utterances(recognizer.stream(16000), THRICE, size)]

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(heard, [len(THRICE), 37, 1600, 50_001])
    assert len(first) == 3 and others == [first] * 3


def test_other_rates_hotwords_and_nothing_at_all(recognizer):
    samples = (soxr.resample(SAMPLES, 16000, 44100) * 32767).astype(np.int16)
    (result,) = utterances(recognizer.stream(44100, hotwords={"gnus /N UW Z/": 20}, nbest=3), samples, 4410)
    assert (result.text, len(result.nbest)) == (SAMPLE_TEXT.replace("news", "gnus"), 3)
    for samples in (PAUSE[:0], PAUSE[:1], PAUSE, 0 * PAUSE):
        assert utterances(recognizer.stream(16000), samples, 1000) == []


def test_a_grammar_gives_commands_and_no_matches():
    for phrase, expected in ((SAMPLE_TEXT, SAMPLE_TEXT), ("turn on the big light", "")):
        ended = utterances(Recognizer.load(grammar=[phrase]).stream(16000), THRICE, 1600)
        assert [(one.text, one.matched) for one in ended] == [(expected, bool(expected))] * 3


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("size", [1, 50])
def test_scores_in_pieces_give_the_result_of_the_whole(en_us_model, small, engine, size):
    cases = [
        (Decoder.hmm(**small, engine=engine, max_hypotheses=40), en_us_model(*load_samples())[0]),
        (Decoder.ctc(TOKENS, lm=small["lm"], engine=engine), spoken("THE SUNNY DAY OF THE BIG NEWS")),
    ]
    for decoder, scores in cases:
        all_updates, (whole,) = updates(decoder.stream(pause=math.inf), scores[0], size), decoder.decode(scores)
        ((result,),) = filter(None, (update.ended for update in all_updates))
        assert (result.words, result.score) == (whole.words, pytest.approx(whole.score))
        assert check_stable_words(all_updates) >= 2


def test_ctc_utterances_end_after_blanks_or_at_the_longest():
    decoder, words = Decoder.ctc(TOKENS), spoken("BIG NEWS ")[0].numpy()
    ended = utterances(decoder.stream(), np.concatenate([words, words[[1] * 200], words]), 7)
    assert [(one.text, one.words[0].start) for one in ended] == [("BIG NEWS", 0), ("BIG NEWS", 4.36)]
    assert len(utterances(decoder.stream(), np.tile(words, (400, 1)), 1000)) == 3


def test_misuse_is_explained(recognizer):
    with pytest.raises(ArgumentError, match=r"shape \(frame, 20\), got \(1, 2, 20\)"):
        Decoder.ctc(TOKENS).stream().feed(np.zeros((1, 2, 20)))
    with pytest.raises(ArgumentError, match="only the beam search"):
        Decoder.ctc(TOKENS, search="envelope").stream()
    with pytest.raises(ArgumentError, match="pause must be"):
        recognizer.stream(16000, pause=0)
    with pytest.raises(ArgumentError, match="is nan"):
        (stream := recognizer.stream(16000)).feed(np.array([np.nan]))
    stream.finish()
    with pytest.raises(ArgumentError, match="is finished"):
        stream.feed(SAMPLES)


@pytest.mark.slow
def test_listen_answers_while_its_input_is_open_and_finishes_on_ctrl_c(recognizer, interruptible):
    with start("listen", "--format", "jsonl", stdin=subprocess.PIPE, text=False) as process:
        process.stdin.write(encode("WAV", soxr.resample(np.r_[SAMPLES, PAUSE[:24000], SAMPLES], 16000, 22050), 22050))
        process.stdin.flush()
        events = map(json.loads, process.stdout)
        assert any(event["guess"] for event in itertools.takewhile(lambda event: "text" not in event, events))
        assert any("day" in event["stable"] for event in events)
        process.send_signal(signal.SIGINT)
        assert "big news" in list(events)[-1]["text"]
        assert process.wait() == 0
    with start("listen", stdin=subprocess.PIPE, text=False) as process:
        assert process.communicate((SAMPLES * 32768).astype("<i2").tobytes() + b"\0")[0].decode() == SAMPLE_TEXT + "\n"


def test_no_word_is_stable_before_the_cepstral_mean_is(recognizer):
    stream = recognizer.stream(16000)
    early, late = map(stream.feed, load_samples()[0][0].split(32000))
    assert (early.stable, early.guess.split()[:2]) == ("", ["which", "was"])
    assert late.stable.startswith("which was the big news")


def test_pcm_bytes_may_be_cut_anywhere(recognizer):
    integers = (SAMPLES * 32768).astype("<i2")
    found, expected = (utterances(recognizer.stream(16000), whole, 3001) for whole in (integers.tobytes(), integers))
    assert list(map(timed_words, found)) == list(map(timed_words, expected)) and found[0].text == SAMPLE_TEXT
    with pytest.raises(ArgumentError, match="bytes of 16-bit PCM, got str"):
        recognizer.stream(16000).feed("talk.wav")


def test_streams_share_and_give_back_their_copies_of_the_network(small, monkeypatch):
    copies, make = [], OverlayBuffer.__init__
    monkeypatch.setattr(OverlayBuffer, "__init__", lambda *given: copies.append(1) or make(*given))
    recognizer = Recognizer.load(**small)
    recognizer.stream(16000, hotwords=["big"]).finish()
    recognizer.stream(16000, hotwords=["news"])  # Dropped.
    with recognizer.stream(16000, hotwords=["day"]) as closed:
        closed.feed(SAMPLES)
    with pytest.raises(ArgumentError, match="is finished"):
        closed.feed(SAMPLES)
    alike = [recognizer.stream(16000, hotwords={"gnus /N UW Z/": 8}) for _ in range(3)]
    assert len(copies) == 1
    assert recognizer.transcribe(SAMPLES, sample_rate=16000, hotwords=["big"])[0].text == SAMPLE_TEXT
    assert len(copies) == 2
    assert {utterances(one, SAMPLES, 8000)[0].text for one in alike} == {SAMPLE_TEXT.replace("news", "gnus")}
