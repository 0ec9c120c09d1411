import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings

from tests.ctc_problems import CtcProblem, log_probs, peaked
from tests.problems import STATES, Problem, best_by_text
from tests.search.beam.test_beam import PRUNING, decode, random_scores
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, timed_words, untimed
from torchdecode import ArgumentError, Decoder, LanguageModel, Recognizer
from torchdecode.language.lm.function import FunctionLm
from torchdecode.search.core.result import Request
from torchdecode.search.envelope import state

OPEN = {"search": "envelope", "envelope_width": math.inf, "max_candidates": math.inf}
NARROW = OPEN | {"envelope_width": 3.0, "beam": 15.0}
ORACLE = {"graph_beam": 1}  # The unpruned beam search, for its score alone: its whole word graph would be huge.


@settings(max_examples=150)
@given(SEEDS)
def test_with_an_infinite_width_it_equals_enumeration(seed):
    problem = Problem.random(seed)
    scores = random_scores(seed, min(seed % 23, 5 * problem.shortest_phone - 1), impossible=0.15 * (seed % 3 == 0))
    answers, result = problem.enumerate(scores), decode(problem.decoder("compiled", **OPEN), scores)
    best = max(answer[0] for answer in answers)
    assert result.complete == (best > -math.inf)
    assert math.isfinite(result.score)
    if result.complete:
        parts = pytest.approx((best, result.acoustic_score, result.lm_score, result.penalty_score), abs=1e-3)
        assert any(answer[4] == result.text.split() and answer[:4] == parts for answer in answers)


@settings(max_examples=40)
@given(SEEDS)
def test_it_equals_enumeration_for_ctc_with_hotwords(scratch, seed):
    problem = CtcProblem.random(seed)
    hotwords, scores = (
        {" ".join(problem.vocabulary[:2]): 2.0} if seed % 2 else {},
        log_probs(seed, 5, len(problem.names)),
    )
    truth = best_by_text(problem.enumerate(scores, hotwords=hotwords))
    (result,) = problem.decoder(scratch, "compiled", **OPEN).decode(scores[None], hotwords=hotwords, nbest=5)
    assert result.score == pytest.approx(max(truth.values()), abs=1e-3)
    assert all(one.score <= truth[one.text] + 1e-3 for one in result.nbest)


@settings(max_examples=10)
@given(SEEDS)
def test_it_equals_the_beam_search_on_longer_problems(seed):
    problem, scores = Problem.random(seed), random_scores(seed, 30)
    ours, beam = (decode(problem.decoder("compiled", **own), scores) for own in (OPEN, ORACLE))
    assert ours.score == pytest.approx(beam.score, abs=1e-2)


def balanced(history, word):
    """Wants as many w0 as w1, which no n-gram can count."""
    return -8.0 * abs(history.count("w0") - history.count("w1")) if word == "</s>" else -1.0 - 0.3 * history.count(word)


@settings(max_examples=30)
@given(SEEDS)
def test_an_lm_of_unlimited_memory_equals_enumeration(seed):
    problem = Problem.random(seed, ways=[1])
    own = {entry.word: entry.score for entry in problem.lexicon}
    scores = random_scores(seed, 5 * problem.shortest_phone - 1)

    def language(words):
        asked = (balanced(tuple(words[:end]), word) for end, word in enumerate([*words, "</s>"]))
        return problem.weights["lm_weight"] * (sum(asked) + sum(map(own.get, words)))

    best = max(acoustic + language(words) + penalty for _, acoustic, _, penalty, words in problem.enumerate(scores))
    problem.space = dataclasses.replace(problem.space, outside_lm=FunctionLm(balanced, problem.space.lm.words))
    assert decode(problem.decoder("compiled", **OPEN), scores).score == pytest.approx(best, abs=1e-3)


def prefers_noise(history, word):
    return 0.0 if (history[:2], word) == (("which", "was"), "noise") else -math.inf if word == "news" else -3.0


def test_a_function_serves_as_the_lm_of_real_speech(small):
    small["lexicon"].write_text(small["lexicon"].read_text() + "noise N UW Z\n")
    small["lm"].write_text(small["lm"].read_text().replace("1=16", "1=17").replace("-1.1\t", "-2\tnoise\n-1.1\t"))
    lm = pickle.loads(pickle.dumps(LanguageModel.load(small["lm"]).with_function(prefers_noise)))
    (result,) = Recognizer.load(lexicon=small["lexicon"], lm=lm, search="envelope").transcribe(SAMPLE)
    assert result.text == SAMPLE_TEXT.replace("news", "noise")
    assert result.lm_score == pytest.approx(7.5 * lm.perplexity([result.text]).score)
    with pytest.raises(ArgumentError, match=r"must return a log probability, but for '.*' it gave nan"):
        Recognizer.load(
            lexicon=small["lexicon"], lm=lm.with_function(lambda *_: math.nan), search="envelope"
        ).transcribe(SAMPLE)


def test_a_dead_path_can_revive_and_win(monkeypatch):
    """Only a path that was passed over is shorter than one extended before it, so a horizon of 0 forbids just that."""
    cases = [(Problem.random(seed, words=5), random_scores(seed, 40)) for seed in range(40)]

    def scores(settings):
        return np.array([decode(problem.decoder("compiled", **settings), own).score for problem, own in cases])

    best, reviving = scores(ORACLE), scores(NARROW)
    monkeypatch.setattr(state, "HORIZON", 0)
    assert (np.isclose(reviving, best, atol=1e-3) & (scores(NARROW) < best - 0.1)).any()


def test_effort_is_linear_and_rings_and_buffers_change_nothing(monkeypatch):
    problem, scores = Problem.random(8, words=6), random_scores(0, 300)
    short, long = (decode(problem.decoder("compiled", **NARROW), np.tile(scores, (times, 1))) for times in (1, 10))
    assert long.complete
    assert long.stats.paths_extended <= 12 * short.stats.paths_extended
    assert long.stats.states_per_frame <= 1.2 * short.stats.states_per_frame
    monkeypatch.setattr("torchdecode.search.envelope.search._PATHS", 4)
    stream = problem.decoder("compiled", **NARROW).search._passes.take()
    stream.begin()
    for piece in np.array_split(np.tile(scores, (10, 1)), 77):
        stream.step(piece)
    assert untimed(stream.end(Request(1))) == long


def test_results_ignore_earlier_recordings():
    decoder = Problem.random(8, words=6).decoder("compiled", **NARROW)
    first, _, again = (decode(decoder, random_scores(seed, 80)) for seed in (0, 1, 0))
    assert first == again


def test_a_pause_can_be_longer_than_a_word():
    scores = peaked([*"ab|_"], "ab|" + "_" * 1500 + "ba")
    (result,) = Decoder.ctc([*"ab|"], search="envelope", token_beam=math.inf, frame_seconds=1).decode(scores)
    assert timed_words(result) == [("ab", 0, 2), ("ba", 1503, 1505)]


def test_a_frame_that_nothing_explains_gives_a_partial_result():
    scores = random_scores(5, 100)
    scores[70] = -np.inf
    result = decode(Problem.random(5, words=6).decoder("compiled", **NARROW | PRUNING), scores)
    assert (result.complete, bool(result.words)) == (False, True)
    assert result.stats.frames <= 70


def test_work_on_scores_that_say_nothing_is_bounded_and_reported():
    decoder = Problem.random(8, words=6).decoder("compiled", **OPEN, max_hypotheses=10)
    short, long = (decode(decoder, np.zeros((frames, STATES), np.float32)).stats for frames in (1000, 4000))
    assert short.capped_frames
    assert max(short.states_per_frame, long.states_per_frame) <= 1.2 * 20 * 10


def test_real_speech(recognizer):
    (result,), (beam,) = Recognizer.load(search="envelope").transcribe(SAMPLE, nbest=3), recognizer.transcribe(SAMPLE)
    assert timed_words(result) == timed_words(beam)
    assert (result.score, len(result.nbest)) == (pytest.approx(beam.score, abs=0.1), 3)
    with pytest.raises(ArgumentError, match="only the compiled engine"):
        Recognizer.load(search="envelope", engine="tensor")
