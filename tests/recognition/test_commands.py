"""Slots, <GARBAGE>, an LM beside a grammar, and wake phrases."""

import json
import pickle
import subprocess

import numpy as np
import pytest
import soundfile

from tests.ctc_problems import peaked
from tests.recognition.test_grammars import WAYS
from tests.recognition.test_streaming import PAUSE, updates, utterances
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, start, timed_words
from torchdecode import Decoder, Recognizer
from torchdecode.language.grammar.files import read_grammar

RATE = 16000
SPEECH = soundfile.read(SAMPLE, dtype="float32")[0]
NEWS = "public <news> = which was the <what> of the day <rest>; <what> = big news | bad day; <rest> = <GARBAGE> been;"
LETTERS = [*"abcdefghijklmnopqrstuvwxyz"]
STYLES = {
    "letters": (["<pad>", "|", *LETTERS], lambda text: list(text.replace(" ", "|"))),
    "no blank listed, and a full stop": (["|", ".", *LETTERS], lambda text: list(text.replace(" ", "|"))),
    "pieces": (
        ["<pad>", *LETTERS, *(f"\u2581{letter}" for letter in LETTERS)],
        lambda text: [token for word in text.split() for token in (f"\u2581{word[0]}", *word[1:])],
    ),
}


@pytest.fixture
def grammar(tmp_path):
    def write(rules):
        (path := tmp_path / "a.gram").write_text(rules)
        return path

    return write


@pytest.mark.parametrize(
    ("rules", "text", "expected"),
    [
        ("public <a> = dial <d>+ [<end>]; <d> = one | two; <end> = now;", "dial one two", "a:0-3 d:1-2 d:2-3"),
        ("public <a> = <ds> stop; <ds> = <d> [<ds>] {t}; <d> = one;", "one one stop", "a:0-3 ds:0-2 d:0-1 d:1-2"),
        ("public <a> = from <c> to <c>; <c> = [new] york;", "from york to new york", "a:0-5 c:1-2 c:3-5"),
        ("public <a> = <GARBAGE> on; <GARBAGE> = um;", "um on", "a:0-2 GARBAGE:0-1"),
    ],
)
def test_each_rule_covers_its_own_words(grammar, rules, text, expected):
    found = read_grammar(grammar(rules)).parse(text.split()).rules
    assert sorted(f"{name}:{places.start}-{places.stop}" for name, places in found) == sorted(expected.split())


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_garbage_takes_any_speech_with_an_hmm(en_us_model, grammar, small, way):
    scores = en_us_model(*load_samples())[0]
    (result,) = Decoder.hmm(en_us_model, grammar=grammar(NEWS), **way).decode(scores)
    assert result.slots == {"news": "which was the big news of the day been", "what": "big news", "rest": "been"}
    assert [word.word for word in result.words] == result.text.split() == result.slots["news"].split()
    assert (
        not Decoder.hmm(en_us_model, grammar=grammar("public <a> = <GARBAGE> switch off;"), **way)
        .decode(scores)[0]
        .matched
    )


@pytest.mark.parametrize("style", STYLES)
def test_garbage_and_an_lm_with_ctc(grammar, style):
    tokens, spell = STYLES[style]
    names = tokens if "<pad>" in tokens else [*tokens, "<pad>"]
    rules = grammar("public <a> = [<GARBAGE>] text <who> now {T}; <who> = <GARBAGE>;")

    def decode(text, **options):
        frames = [frame for token in spell(text) for frame in (token, "<pad>")]
        return pickle.loads(pickle.dumps(Decoder.ctc(tokens, grammar=rules, **options))).decode(peaked(names, frames))[
            0
        ]

    alone, beside = decode("so text ann lee now"), decode("so text ann lee now", lm="none")
    assert (alone.text, alone.tags, alone.slots) == ("text now", ("T",), {"a": "text now"})
    assert (beside.text, beside.slots["who"], beside.matched) == ("so text ann lee now", "ann lee", True)
    other = decode("what time is it", lm="none")
    assert (other.text, other.slots, other.matched) == ("what time is it", {}, False)


def test_an_lm_beside_a_grammar_hears_the_rest_in_files_and_streams(grammar, small):
    for rules, matched in ((NEWS, True), ("public <a> = the day;", False)):
        recognizer = Recognizer.load(grammar=grammar(rules), **small)
        (streamed,) = utterances(recognizer.stream(RATE), np.r_[SPEECH, PAUSE], 1600)
        for result in (*recognizer.transcribe(SAMPLE), streamed):
            assert (result.text, result.matched) == (SAMPLE_TEXT, matched)
            assert result.as_dict()["slots"].get("rest") == ("and how could i not have been" if matched else None)


def test_a_command_matches_between_long_pauses_and_not_with_a_wrong_word():
    padded = np.r_[PAUSE, SPEECH, PAUSE]
    for phrase, matched in ((SAMPLE_TEXT, True), (SAMPLE_TEXT.replace("news", "name"), False)):
        assert Recognizer.load(grammar=[phrase]).transcribe(padded, sample_rate=RATE)[0].matched == matched


def test_noise_is_not_taken_for_a_short_command():
    recognizer = Recognizer.load(grammar=["up", "no", "day"])
    noise, word = recognizer.transcribe([PAUSE, SPEECH[round(1.2 * RATE) : round(1.8 * RATE)]], sample_rate=RATE)
    assert (noise.matched, word.text) == (False, "day")


def test_only_what_follows_a_wake_phrase_is_heard(small):
    recognizer = Recognizer.load(**small)
    rest = SPEECH[round(1.85 * RATE) :]
    samples = np.r_[rest, PAUSE[:RATE], SPEECH, PAUSE[: 2 * RATE], rest, PAUSE[:RATE], SPEECH]
    all_updates = updates(recognizer.stream_after(["which was the big"], RATE), samples, 1600)
    hits, ended = ([one for update in all_updates for one in getattr(update, name)] for name in ("hits", "ended"))
    assert [one.text for one in ended] == ["news of the day and how could i not have been"] * 2
    assert [one.words[0].start for one in ended] == pytest.approx([hit.end for hit in hits], abs=0.1)
    at_once = utterances(recognizer.stream_after(["which was the big"], RATE), samples, len(samples))
    assert list(map(timed_words, at_once)) == list(map(timed_words, ended))


@pytest.mark.slow
def test_listen_takes_a_wake_phrase_and_a_grammar_in_mu_law(tmp_path, grammar):
    (wake := tmp_path / "wake.txt").write_text("big news\n")
    soundfile.write(raw := tmp_path / "a.raw", SPEECH, RATE, "ULAW")
    rules = grammar("public <a> = of the <when> and how could i not have been; <when> = day | night;")
    flags = "--keywords", wake, "--grammar", rules, "--encoding", "mulaw", "--format", "jsonl"
    with start("listen", *flags, stdin=subprocess.PIPE, text=False) as process:
        hit, *_, result = map(json.loads, process.communicate(raw.read_bytes())[0].splitlines())
    assert (hit["keyword"], result["slots"]["when"]) == ("big news", "day")
