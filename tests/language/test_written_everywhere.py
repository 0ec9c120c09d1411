"""LMs, hotwords and grammars all take words as people write them, with every kind of token."""

import pytest

from tests.ctc_problems import peaked
from tests.support import SAMPLE, run
from torchdecode import ArgumentError, Decoder, FileError, LanguageModel, Recognizer, TorchdecodeWarning
from torchdecode.language.hotwords import parse_hotwords

pytestmark = pytest.mark.filterwarnings("error::torchdecode.TorchdecodeWarning")

LETTERS = [*"abcdefghijklmnopqrstuvwxyz'"]
SAID = "fly seven forty seven home"
STYLES = {
    "letters": (["<pad>", "|", *LETTERS], list(SAID.replace(" ", "|"))),
    "letters and a full stop": (["<pad>", "|", ".", *LETTERS], list(SAID.replace(" ", "|"))),
    "pieces": (
        ["<pad>", *LETTERS, *(f"\u2581{letter}" for letter in LETTERS)],
        [token for word in SAID.split() for token in (f"\u2581{word[0]}", *word[1:])],
    ),
}


def built(folder, text, name="lm", **options):
    (path := folder / f"{name}.txt").write_text(text, encoding="utf-8")
    return LanguageModel.build(path, folder / f"{name}.arpa", **options)


@pytest.mark.parametrize("style", STYLES)
def test_a_number_is_heard_and_comes_back_as_typed(style, tmp_path):
    tokens, frames = STYLES[style]
    scores = peaked(tokens, frames)
    assert Decoder.ctc(tokens, grammar=["Fly 747, home!", "fly home"]).decode(scores)[0].text == "Fly 747, home!"
    assert Decoder.ctc(tokens).decode(scores, hotwords=["Fly 747"])[0].text == "Fly 747 home"
    assert Decoder.ctc(tokens, lm=built(tmp_path, "fly 747 (home)")).decode(scores)[0].text == "fly 747 (home)"


def test_an_hmm_hears_an_lm_of_prose_which_gets_a_warning(tmp_path, small):
    text = 'Which was the "big news" of the day, and how could I not have been?'
    with pytest.warns(TorchdecodeWarning, match="lm.txt: it looks like prose.*--spoken"):
        lm = built(tmp_path, text)
    assert Recognizer.load(lexicon=small["lexicon"], lm=lm).transcribe(SAMPLE)[0].text == text
    assert run("lm", "build", tmp_path / "lm.txt", "--spoken", "-o", tmp_path / "spoken.arpa") == (0, "", [])
    assert {"which", "big", "day", "been"} < set(LanguageModel.load(tmp_path / "spoken.arpa").ngram.words)


def test_a_hotword_keeps_its_capitals_and_is_listed_once(small):
    (transcript,) = Recognizer.load(**small).transcribe(SAMPLE, hotwords=["Big News"], nbest=5)
    texts = [one.text.lower() for one in transcript.nbest]
    assert "the Big News of" in transcript.text and len(set(texts)) == len(texts) > 1
    assert transcript.words[3].confidence > 0.9


def test_case_and_punctuation_change_neither_perplexity_nor_tuned_weights(tmp_path):
    models = [built(tmp_path, "we met Anna\nwe left\n", "cased"), built(tmp_path, "we had ten cats\n", "lower")]
    results = []
    for text in ("we met Anna\nwe had ten\n", '"WE MET ANNA."\nWe had\u00ad 10!\n'):
        (tune := tmp_path / "tune.txt").write_text(text, encoding="utf-8")
        mixed, weights = LanguageModel.mix(models, tmp_path / "mixed.arpa", tune=tune)
        results.append((weights, mixed.perplexity(text)))
    assert results[0] == results[1] and results[0][1].unknown_words == 0
    tune.write_text("nothing known here\n")
    with pytest.raises(FileError, match=r"tune\.txt: the text holds no words that any of the LMs knows"):
        LanguageModel.mix(models, tmp_path / "mixed.arpa", tune=tune)
    with pytest.raises(ArgumentError, match="no words that the LM knows"):
        models[0].perplexity("nothing known here")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('"Boeing 747"', ("Boeing 747", None)),
        ("\u201cBoeing 747\u201d 8", ("Boeing 747", 8)),
        ('"Boeing 747",8', ("Boeing 747", 8)),
        ("Boeing 747\t8", ("Boeing 747", 8)),
        ("meet at 9:30", ("meet at 9:30", None)),
        ("Ada Lovelace 8", ("Ada Lovelace", 8)),
        ("Ada;1,5", ("Ada", 1.5)),
    ],
)
def test_a_hotword_may_end_in_a_number(tmp_path, line, expected):
    (path := tmp_path / "names").write_text(line, encoding="utf-8")
    assert parse_hotwords(path)[0][:2] == expected


@pytest.mark.parametrize("lines", ["a 3\nPeugeot 205", "a 3\nApollo 13", "Anna\nSaturn 5\nBen", "x\nbay 4\nbay 5"])
def test_a_weight_that_looks_like_part_of_a_name_gets_a_warning(tmp_path, lines):
    (path := tmp_path / "names").write_text(lines)
    with pytest.warns(TorchdecodeWarning, match="is taken as the weight") as caught:
        parse_hotwords(path)
    assert str(caught[0].message).startswith(f"{path}:2: ")
