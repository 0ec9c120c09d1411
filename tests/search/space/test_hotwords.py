import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings

from tests.ctc_problems import STYLES, WORDS, CtcProblem, log_probs, peaked
from tests.problems import PHONES, Problem
from tests.search.beam.test_beam import ENGINES, random_scores
from tests.search.beam.test_ctc import assert_best_of
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, SMALL_LEXICON, timed_words, untimed
from torchdecode import ArgumentError, Decoder, FileError, Recognizer
from torchdecode.language.lexicon.entries import Pronunciation

LETTERS = list("-|abcdeklnrty")


def random_phrases(random, words):
    phrases = (" ".join(random.choice(words, random.integers(1, 4))) for _ in range(random.integers(1, 5)))
    return {phrase: random.uniform(0, 8) for phrase in phrases}


@pytest.mark.parametrize("style", STYLES)
@settings(max_examples=20)
@given(SEEDS)
def test_ctc_equals_enumeration(scratch, style, seed):
    problem = CtcProblem.random(seed, style)
    hotwords = random_phrases(np.random.default_rng(seed), problem.vocabulary if style == "phones" else WORDS[:4])
    scores = log_probs(seed, 6 if len(problem.names) < 5 else 4, len(problem.names))
    answers = problem.enumerate(scores, hotwords=hotwords)
    for engine in ENGINES:
        decoder = problem.decoder(scratch, engine)
        assert_best_of(answers, decoder.decode(scores[None], hotwords=hotwords)[0])


@settings(max_examples=50)
@given(SEEDS)
def test_hmms_equal_enumeration(seed):
    problem, random = Problem.random(seed), np.random.default_rng(seed)
    # A new word's outer phones are those of known words, since only they have triphones across word boundaries.
    first, last = problem.lexicon[0].phones[0], problem.lexicon[-1].phones[-1]
    new = Pronunciation("new", (first, *random.integers(3, size=random.integers(2)).tolist(), last))
    hotwords = random_phrases(random, ["new", *(entry.word for entry in problem.lexicon)])
    spoken = f"new /{' '.join(PHONES[phone] for phone in new.phones)}/"
    typed = {phrase.replace("new", spoken): weight for phrase, weight in hotwords.items()}
    scores = random_scores(seed, 5 * problem.shortest_phone - 1)
    answers = [(" ".join(answer[4]), answer[0]) for answer in problem.enumerate(scores, hotwords, [new])]
    for engine in ENGINES:
        assert_best_of(answers, problem.decoder(engine).decode(scores[None], hotwords=typed)[0])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hotword_wins_a_close_call_and_a_partial_match_keeps_nothing(engine):
    decoder, scores = Decoder.ctc(LETTERS, engine=engine), peaked(LETTERS, "cat|elder")
    scores[0, 0, LETTERS.index("k")] = -2

    def decode(*hotwords):
        return untimed(decoder.decode(scores, hotwords=hotwords)[0])

    plain = decode()
    assert (plain.text, decode("Kat").text, decode("kat elder").text) == ("cat elder", "Kat elder", "kat elder")
    assert decode(("kat", 3)).score == pytest.approx(plain.score + 3 - 2, abs=1e-3)
    assert timed_words(decode(("kat", 1))) == timed_words(plain)
    for result in (decode("kattery"), decode("cat eldery"), decode("kat elder tree"), decode("ca")):
        assert (timed_words(result), result.score) == (timed_words(plain), pytest.approx(plain.score, abs=1e-4))
    assert decode() == plain


def test_threads_can_use_different_lists_at_once():
    decoder, scores = Decoder.ctc(LETTERS), peaked(LETTERS, "-at|" * 50)
    scores[0, ::4, 2:] = -2
    words = ["bat", "cat", "kat", "rat"] * 10
    with ThreadPoolExecutor(4) as pool:
        texts = pool.map(lambda word: decoder.decode(scores, hotwords=[word])[0].text, words)
    assert list(texts) == [" ".join([word] * 50) for word in words]


def test_an_hmm_learns_a_new_word_from_its_phones(small):
    small["lexicon"].write_text(SMALL_LEXICON.replace("N UW Z", "B B B"))
    recognizer = Recognizer.load(**small)
    assert "gnus" not in recognizer.transcribe(SAMPLE)[0].text
    assert recognizer.transcribe(SAMPLE, hotwords=["gnus /N UW1 Z/"])[0].text == SAMPLE_TEXT.replace("news", "gnus")
    with pytest.warns(match="by a guess: nooze"):
        assert "big nooze" in recognizer.transcribe(SAMPLE, hotwords=["big nooze"])[0].text
    with pytest.raises(ArgumentError, match="needs phones for '42'"):
        recognizer.transcribe(SAMPLE, hotwords=["big 42"])
    with pytest.raises(ArgumentError, match="has the phone 'OO'"):
        recognizer.transcribe(SAMPLE, hotwords=["gnus /N OO Z/"])


@pytest.mark.parametrize(
    ("hotwords", "error", "message"),
    [
        (["cow"], ArgumentError, "'cow' holds 'o'"),
        ({"cat": -1}, ArgumentError, "weight -1"),
        ({"cat": math.nan}, ArgumentError, "weight nan"),
        ([" "], ArgumentError, "must be some words"),
        ("cat", FileError, "put them in a list"),
    ],
)
def test_bad_hotwords_are_named(hotwords, error, message):
    with pytest.raises(error, match=message):
        Decoder.ctc(LETTERS).decode(peaked(LETTERS, "cat"), hotwords=hotwords)
