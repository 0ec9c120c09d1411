"""Decoding with a grammar, and pronouncing new words."""

import json
import math
import pickle

import numpy as np
import pytest

import torchdecode
from tests.recognition.test_ctc_decoder import TOKENS, spoken
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, run, untimed
from torchdecode import ArgumentError, Decoder, FileError, Recognizer, TorchdecodeWarning

NEWS = """#JSGF V1.0; grammar news;
public <news> = which was the (big {big} | bad {bad}) (news | noise) of the day <rest> {end};
<rest> = and how could i not have (been | seen);
"""
WAYS = [{"engine": name} for name in ("compiled", "tensor", "reference")] + [
    {"search": "envelope"},
    {"search": "two-pass"},
    {"search": "two-pass", "engine": "tensor"},
]


@pytest.fixture(scope="module")
def news(scratch):
    (path := scratch / "news.gram").write_text(NEWS)
    return path


@pytest.fixture(scope="module")
def scores(en_us_model):
    return en_us_model(*load_samples())[0]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_every_engine_and_search_with_an_hmm(en_us_model, scores, news, way):
    wide = {"beam": 200, "word_beam": 200, "graph_beam": 200}
    if "search" in way:
        wide |= {"envelope_width": 150} if way["search"] == "envelope" else {"word_envelope": 200}
    (result,) = Decoder.hmm(en_us_model, grammar=news, **way, **wide).decode(scores, nbest=20)
    assert (result.text, result.matched, result.tags) == (SAMPLE_TEXT, True, ("big", "end"))
    assert 1 < len({one.text for one in result.nbest}) == len(result.nbest) <= 8
    assert all(one.tags == (one.text.split()[3], "end") for one in result.nbest)
    (other,) = Decoder.hmm(en_us_model, grammar=["lights on", "what time is it"], **way).decode(scores, nbest=3)
    assert (other.text, other.words, other.matched, len(other.nbest)) == ("", (), False, 1)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_every_engine_and_search_with_ctc(news, way):
    decoder, doubtful = Decoder.ctc(TOKENS, grammar=news, **way), spoken(SAMPLE_TEXT.upper())
    doubtful[0, 2 * SAMPLE_TEXT.index("been"), TOKENS.index("S")] = -1
    (result,) = decoder.decode(doubtful, nbest=2)
    assert [one.text for one in result.nbest] == [SAMPLE_TEXT, SAMPLE_TEXT.replace("been", "seen")]
    assert result.tags == ("big", "end")
    for text in ("LIGHTS ON", "WHICH WAS THE BIG", SAMPLE_TEXT.upper() + " TOLD ABOUT IT"):
        assert not decoder.decode(spoken(text))[0].matched


def test_the_cards_are_all_right_and_other_sounds_are_no_match(sphinx_data):
    cards = sphinx_data / "cards"
    recognizer = Recognizer.load(grammar=cards / "cards.gram")
    said = [" ".join(line.split()[1:-2]) for line in (cards / "cards.transcription").read_text().splitlines()]
    assert [one.text for one in recognizer.transcribe(cards)] == said
    assert not any(one.matched for one in recognizer.transcribe(sphinx_data / "librivox"))
    noise = np.random.default_rng(0).standard_normal(24_000).astype(np.float32)
    sounds = [noise[:0], noise[:200], 0 * noise, 0.001 * noise, 0.2 * noise]
    assert [one.matched for one in recognizer.transcribe(sounds, sample_rate=16000)] == [False] * 5


def test_tolerance_forces_a_sentence_and_a_decoder_can_be_sent_away(en_us_model, scores):
    decoder = Decoder.hmm(en_us_model, grammar=["the big news of the day"], tolerance=math.inf, beam=2e3, word_beam=2e3)
    (result,) = decoder.decode(scores)
    assert (result.text, result.matched) == ("the big news of the day", True)
    assert untimed(pickle.loads(pickle.dumps(decoder)).decode(scores)[0]) == untimed(pickle.loads(pickle.dumps(result)))


def test_what_cannot_go_with_a_grammar_is_refused(tmp_path):
    with pytest.raises(ArgumentError, match="tolerance is a setting for grammars"):
        Decoder.ctc(TOKENS, tolerance=2)
    with pytest.raises(ArgumentError, match="a grammar allows only its own"):
        Decoder.ctc(TOKENS, grammar=["yes"], unknown_cost=1)
    (path := tmp_path / "phrases.txt").write_text("yes\ncall \u03bd\u03b1\u03b9\n", "utf-8")
    with pytest.raises(FileError, match=r"phrases\.txt:2: '\u03bd\u03b1\u03b9' cannot be said"):
        Decoder.hmm(grammar=path)


def test_a_word_that_the_lexicon_lacks_is_guessed_and_named(en_us_model, scores):
    misspelled = SAMPLE_TEXT.replace("news", "nooze")
    with pytest.warns(TorchdecodeWarning, match="by a guess: nooze$"):
        decoder = Decoder.hmm(en_us_model, grammar=[misspelled, SAMPLE_TEXT.replace("news", "noise")])
    assert decoder.decode(scores)[0].text == misspelled


def test_pronounce():
    known, new, number = torchdecode.pronounce(["The", "blimpington 42"])
    assert (set(known.phones), known.guessed) == ({"DH AH", "DH IY"}, False)
    assert (new.phones[0], new.guessed) == ("B L IH M P IH NG T AH N", True)
    assert number.phones == ()
    (forced,) = torchdecode.pronounce("day", guess=True)
    assert (forced.phones[0], forced.guessed) == ("D EY", True)


def test_the_commands(news, tmp_path):
    status, output, messages = run("transcribe", SAMPLE, "--grammar", news, "--format", "jsonl")
    assert (status, messages, json.loads(output)["tags"]) == (0, [], ["big", "end"])
    (phrases := tmp_path / "phrases.txt").write_text("lights on\n")
    no_match = (0, f"{SAMPLE.stem}\n", [f"warning: {SAMPLE}: no match in the grammar"])
    assert run("transcribe", SAMPLE, "--grammar", phrases) == no_match

    status, output, messages = run("pronounce", "the", "nooze", "42")
    assert output.splitlines()[:3] == ["the DH AH", "the(2) DH IY", "nooze N UW Z  # guessed"]
    assert (status, len(messages)) == (1, 1)
    (lexicon := tmp_path / "new.dict").write_text(output)
    assert not torchdecode.pronounce("nooze", lexicon=lexicon)[0].guessed
