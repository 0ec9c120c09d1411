"""Neither an LM nor a hotword may drop a token that the model is sure of."""

import math
import string

import pytest

from tests.ctc_problems import peaked
from tests.problems import to_arpa
from torchdecode import Decoder, LanguageModel

WORDS = ["the", "new", "york", "john", "is", "here", "did"]
PIECES = ["<blk>", "<s>", *(f"▁{word}" for word in WORDS), "er", "son", "'", *string.ascii_lowercase, "▁"]
VOCABULARIES = {
    "pieces": PIECES,
    "rich pieces": [*PIECES, ".", "▁The"],
    "letters": ["<blk>", "<s>", "|", "'", *string.ascii_lowercase],
    "rich letters": ["<blk>", "<s>", "|", "'", ".", "T", *string.ascii_lowercase],
}
SEARCHES = [{}, {"engine": "reference"}, {"engine": "tensor"}] + [
    {"search": one} for one in ("envelope", "two-pass", "top-n")
]


def saying(tokens, text, sureness):
    """Take the longest token each time, with a blank before it."""
    rest, said = (text.replace(" ", "|") if "|" in tokens else f" {text}".replace(" ", "▁")), []
    while rest:
        said += ["<blk>", max(filter(rest.startswith, tokens), key=len)]
        rest = rest.removeprefix(said[-1])
    return peaked(tokens, said, sureness)


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lm")
    (folder / "text").write_text("john is here\nthe new york is here\nhe did it\n")
    return LanguageModel.build(folder / "text", folder / "lm.arpa")


@pytest.mark.parametrize("weights", [{}, {"lm_weight": 1.5}], ids=str)
@pytest.mark.parametrize("kind", VOCABULARIES)
def test_a_small_lm_keeps_the_words_that_it_lacks(lm, kind, weights):
    tokens, text = VOCABULARIES[kind], "john didn't quiz the juxtaposed zebra"
    scores = saying(tokens, text, 7)
    (result,) = Decoder.ctc(tokens, lm=lm, **weights).decode(scores)
    assert result.text == text
    if weights:  # Otherwise it may be tempered.
        assert result.acoustic_score == pytest.approx(scores.amax(dim=2).sum().item(), abs=1e-3)


@pytest.mark.parametrize("search", SEARCHES, ids=str)
@pytest.mark.parametrize("kind", VOCABULARIES)
def test_a_hotword_is_a_whole_word_at_any_weight(lm, kind, search):
    decoder = Decoder.ctc(tokens := VOCABULARIES[kind], lm=lm, **search)
    for weight in (8, 30, 1000):
        for text, hits in [("john is the new yorker", 1), ("johnson did new york", 1), ("here is johnson", 0)]:
            scores = saying(tokens, text, 12)
            (plain,), (result,) = (
                decoder.decode(scores, hotwords={"john": one, "new york": one}) for one in (0, weight)
            )
            assert (result.text, result.complete) == (text, True)
            assert result.score == pytest.approx(plain.score + hits * weight, abs=1e-2)


@pytest.mark.parametrize("search", SEARCHES, ids=str)
def test_a_word_whose_spelling_was_pruned_is_searched_again(lm, search):
    """The one hypothesis knows only "john"."""
    tokens = VOCABULARIES["letters"]
    decoder = Decoder.ctc(tokens, lm=lm, lm_weight=1, max_hypotheses=1, **search)
    assert decoder.decode(saying(tokens, "joy is here", 12))[0].text == "joy is here"


def test_a_stream_that_must_drop_a_token_still_has_its_true_score(lm):
    tokens = VOCABULARIES["letters"]
    stream = Decoder.ctc(tokens, lm=lm, lm_weight=1, max_hypotheses=1).stream(pause=math.inf)
    stream.feed(peaked(tokens, "johnxx", 12)[0])
    (result,) = stream.finish().ended
    assert (result.text, result.acoustic_score) == ("john", pytest.approx(-24, abs=0.01))


def test_a_sure_token_that_writes_nothing_costs_what_the_blank_does(lm):
    (result,) = Decoder.ctc(PIECES, lm=lm).decode(peaked(PIECES, ["<s>", "▁john"], 12))
    assert (result.text, result.acoustic_score) == ("john", pytest.approx(-12, abs=0.01))


@pytest.mark.parametrize("rarest", [-3, -9])
def test_a_spelled_word_costs_as_the_lms_rarest_one(tmp_path, rarest):
    ngrams = {("<s>",): (-99, 0), ("</s>",): (0, 0), ("the",): (-1, 0), ("is",): (-2, 0), ("john",): (rarest, 0)}
    (path := tmp_path / "lm.arpa").write_text(to_arpa(ngrams))

    def lm_score(**settings):
        return Decoder.ctc(PIECES, lm=path, lm_weight=1, **settings).decode(saying(PIECES, "zebra", 12))[0].lm_score

    assert lm_score(spelling_weight=0) == pytest.approx(rarest, abs=1e-3)
    assert lm_score(spelling_weight=0.25) == pytest.approx(0.75 * rarest + 0.25 * lm_score(), abs=1e-3)


def test_word_pieces_have_their_own_preset_unless_weights_are_given(lm):
    def preset(**settings):
        return Decoder.ctc(PIECES, **settings).settings["preset"]

    assert [preset(lm=lm), preset(lm=lm, beam=9), preset(lm=lm, word_bonus=1), preset()] == ["pieces"] * 2 + [
        "plain"
    ] * 2


def test_without_a_token_beam_any_token_may_be_dropped(lm):
    scores = saying(PIECES, "john isx here", 7)
    texts = [Decoder.ctc(PIECES, lm=lm, lm_weight=3, token_beam=one).decode(scores)[0].text for one in (5, math.inf)]
    assert texts == ["john isx here", "john is here"]
