"""How an LM, a grammar and hotwords take the words that a transducer writes."""

import math

import pytest

from tests.problems import to_arpa
from tests.recognition.test_ctc_decoder import KENLM_BINARY
from torchdecode import LanguageModel
from torchdecode.language.grammar.files import read_grammar
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.search.transducer.grammar import GrammarWords
from torchdecode.search.transducer.hotwords import WithHotwords
from torchdecode.search.transducer.language import AnyWords, NGramWords


def rewritten(shown, step):
    return [*shown[: len(shown) + 1 - step.covers], *[()] * (step.covers - 1), step.written]


def readings(language, text):
    """Return the words, the LM score and the penalty of each way to take a whole text."""
    ways = [(language.start, [], 0.0, 0.0)]
    for word in text.split():
        ways = [
            (step.state, rewritten(shown, step), lm + step.lm, penalty + step.penalty)
            for state, shown, lm, penalty in ways
            if all(language.hope(state, word[:end]) > -math.inf for end in range(len(word) + 1))
            for step in language.steps(state, word)
        ]
    ends = ((sum(shown, ()), lm + language.finish(state), penalty) for state, shown, lm, penalty in ways)
    return [(" ".join(words), lm, penalty) for words, lm, penalty in ends if lm > -math.inf]


def hotwords(*phrases, language=None):
    return WithHotwords(AnyWords(), parse_hotwords(dict.fromkeys(phrases, 5)), 0, language, rewrites=True)


@pytest.mark.parametrize(
    ("phrase", "written", "expected", "hits"),
    [
        ("iPhone", 'an "IPHONE," too', 'an "iPhone," too', 1),
        ("john", "Johnson and John.", "Johnson and john.", 1),
        ("New York", "new new york, new", "new New York, new", 1),
        ("New York", "new Yorker", "new Yorker", 0),
        ("Boeing 747", "a boeing seven forty-seven.", "a Boeing 747.", 1),
        ("route sixty six", "Route 66?", "route sixty six?", 1),
        ("Smith-Jones", "smith jones", "Smith-Jones", 1),
        ("Acme Inc.", "acme inc. and", "Acme Inc. and", 1),
    ],
)
def test_a_hotword_is_matched_however_it_is_written_and_comes_back_as_typed(phrase, written, expected, hits):
    assert readings(hotwords(phrase), written) == [(expected, 0, 5 * hits)]


def test_hope_grows_with_a_match_and_is_lost_with_it():
    language = hotwords("Siobhan")
    hopes = [language.hope(language.start, begun) for begun in ("", "S", "Siob", "Siobhan", "Siobhan,", "Siobhans")]
    assert hopes == pytest.approx([0, 5 / 7, 20 / 7, 5, 5, 0])


@pytest.mark.parametrize(
    ("phrase", "written", "language"),
    [
        ("a twelve ounce latte", "A 12-ounce latte.", None),
        ("set 100 degrees", "Set one hundred degrees!", None),
        ("twenty one percent", "21%", None),
        ("call mary-jane", "Call Mary Jane.", None),
        ("zwölf tassen", "12 Tassen", "de"),
        ("21 tasses", "vingt-et-un tasses", "fr"),
    ],
)
def test_a_grammar_matches_a_number_however_it_is_written(phrase, written, language):
    words = GrammarWords(read_grammar([phrase, "stop"]).as_ngram(), language)
    assert {text for text, *_ in readings(words, written)} == {phrase}
    assert readings(words, written + " stop") == readings(words, "Stop it") == readings(words, "sto") == []


def test_an_lm_scores_bare_words_and_reads_numbers_out(tmp_path):
    scores = {"<s>": -99, "</s>": -1, "well": -2, "known": -3, "twelve": -4, "rarest": -9}
    (path := tmp_path / "lm.arpa").write_text(to_arpa({(word,): (score, 0) for word, score in scores.items()}))
    words = NGramWords(LanguageModel.load(path).ngram, None, 0.5, None)
    assert readings(words, '"Well-known," 12 zebras.') == [('"Well-known," 12 zebras.', pytest.approx(-19), -0.5)]


def test_a_kenlm_binary_scores_as_its_arpa_file(small):
    ways = [NGramWords(lm.ngram, lm.outside, 0, None) for lm in map(LanguageModel.load, (KENLM_BINARY, small["lm"]))]
    binary, arpa = (readings(one, "The big zebra news, of the day.")[0][1] for one in ways)
    assert binary == pytest.approx(arpa, abs=1e-3)
