"""The rules that every engine keeps."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given, settings

from tests.problems import STATES, Problem
from tests.support import SEEDS, untimed
from torchdecode.search.beam.compiled import engine as compiled_engine
from torchdecode.search.core.result import Request

ENGINES = ("reference", "compiled", "tensor")
PRUNING = {"beam": 9.0, "word_beam": 6.0, "max_hypotheses": 12}


def random_scores(seed, frames, impossible=0.0):
    random = np.random.default_rng(seed + 1)
    scores = random.normal(-5, 3, (frames, STATES)).astype(np.float32)
    return np.where(random.random(scores.shape) < impossible, -np.inf, scores)


def decode(decoder, scores):
    return untimed(decoder.decode(scores[None])[0])


@settings(max_examples=300)
@given(SEEDS)
@example(83303)  # An arc's (node, leaf) and a word end's (left, right) are the same numbers.
def test_without_pruning_engines_equal_enumeration(seed):
    problem = Problem.random(seed)
    scores = random_scores(seed, min(seed % 23, 5 * problem.shortest_phone - 1), impossible=0.15 * (seed % 3 == 0))
    answers = problem.enumerate(scores)
    best = max(answer[0] for answer in answers)
    for engine in ENGINES:
        result = decode(problem.decoder(engine), scores)
        assert result.complete == (best > -math.inf)
        assert math.isfinite(result.score)
        if result.complete:
            parts = pytest.approx((best, result.acoustic_score, result.lm_score, result.penalty_score), abs=1e-3)
            assert any(answer[4] == result.text.split() and answer[:4] == parts for answer in answers)
            assert result.score == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("pruning", [{}, PRUNING], ids=["unpruned", "pruned"])
@settings(max_examples=12)
@given(SEEDS)
def test_engines_agree_on_longer_problems(pruning, seed):
    problem, scores = Problem.random(seed, words=4), random_scores(seed, 75)
    # Tied hypotheses are common in so small a model, and engines may cut between them differently.
    pruning = pruning and pruning | {"max_hypotheses": math.inf}
    reference, *others = (decode(problem.decoder(engine, **pruning), scores) for engine in ENGINES)
    for other in others:
        assert other.score == pytest.approx(reference.score, abs=1e-2)
        assert other.complete == reference.complete
        for count in ("states_per_frame", "nodes_per_frame", "histories_per_frame"):
            assert getattr(other.stats, count) == pytest.approx(getattr(reference.stats, count), rel=0.01)


@pytest.mark.parametrize("engine", ENGINES)
@settings(max_examples=15)
@given(SEEDS)
def test_words_are_ordered_and_effort_is_bounded(engine, seed):
    result = decode(Problem.random(seed, words=6).decoder(engine, **PRUNING), random_scores(seed, 90))
    edges = [0, *(edge for word in result.words for edge in (word.start, word.end)), 90]
    assert all(earlier <= later for earlier, later in pairwise(edges))
    assert all(word.start < word.end for word in result.words)
    assert result.stats.frames == 90
    assert 1 <= result.stats.states_per_frame <= PRUNING["max_hypotheses"]
    assert 1 <= min(result.stats.nodes_per_frame, result.stats.histories_per_frame) <= PRUNING["max_hypotheses"]


@pytest.mark.parametrize("engine", ENGINES)
def test_tied_scores_respect_the_limit(engine):
    result = decode(Problem.random(3, words=6).decoder(engine, max_hypotheses=1), np.zeros((30, STATES), np.float32))
    assert (result.stats.frames, result.stats.states_per_frame) == (30, 1)
    assert result.stats.capped_frames > 0


@pytest.mark.parametrize("engine", ENGINES)
def test_a_frame_that_nothing_explains_gives_the_best_partial_result(engine):
    problem, scores = Problem.random(5, words=6), random_scores(5, 100)
    scores[70] = -np.inf
    result = decode(problem.decoder(engine), scores)
    assert not result.complete
    assert result.stats.frames == 70
    assert result.words
    assert result.score == pytest.approx(decode(problem.decoder("reference"), scores[:71]).score, abs=1e-2)


@pytest.mark.parametrize("engine", ENGINES)
def test_result_ignores_companions_padding_history_and_threads(engine):
    problem, lengths = Problem.random(8, words=6), [70, 0, 1, 33, 140]
    batch = np.stack([random_scores(item, 140) for item in range(len(lengths))])
    alone = [decode(problem.decoder(engine, **PRUNING), batch[item, :n]) for item, n in enumerate(lengths)]
    for item, length in enumerate(lengths):
        batch[item, length:] = np.nan
    shared = problem.decoder(engine, **PRUNING)
    with ThreadPoolExecutor(3) as pool:
        for results in pool.map(lambda _: shared.decode(batch, lengths), range(6)):
            assert list(map(untimed, results)) == alone


@pytest.mark.parametrize("piece", [1, 7, 64, 69])
def test_pieces_equal_the_whole(piece):
    decoder, scores = Problem.random(8, words=6).decoder("compiled", **PRUNING), random_scores(0, 200)
    stream = decoder.search.passes.take()
    stream.begin()
    for first in range(0, len(scores), piece):
        stream.step(scores[first : first + piece])
    assert untimed(stream.end(Request(1))) == decode(decoder, scores)


@pytest.mark.parametrize("pruning", [{}, PRUNING], ids=["unpruned", "pruned"])
@pytest.mark.parametrize("seed", range(6))
def test_buffers_that_start_too_small_change_nothing(monkeypatch, seed, pruning):
    problem, scores = Problem.random(seed, words=8), random_scores(seed, 400)
    roomy = decode(problem.decoder("compiled", **pruning), scores)
    for name in ("_VERTICES", "_VERTICES_WITHOUT_EDGES", "_TOKENS", "_WORD_ENDS"):
        monkeypatch.setattr(compiled_engine, name, 2)
    cramped = problem.decoder("compiled", **pruning)
    assert [decode(cramped, scores), decode(cramped, scores)] == [roomy, roomy]
