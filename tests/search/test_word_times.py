"""The kernel that gives words their confidences, against its twin on the word graph."""

import pytest
from hypothesis import given

from tests.ctc_problems import CtcProblem, log_probs
from tests.problems import Problem
from tests.search.beam.test_beam import PRUNING, random_scores
from tests.support import SEEDS, timed_words
from torchdecode.results.lattice.word_graph import confidences


def assert_equal_to_the_twin(decoder, scores):
    (result,) = decoder.decode(scores[None])
    calibration = decoder.options.calibration.for_recording(-result.acoustic_score / max(len(result.words), 1))
    expected = confidences(result.graph, timed_words(result), calibration)
    assert [word.confidence for word in result.words] == pytest.approx(expected, abs=2e-4)


@given(SEEDS)
def test_for_hmms(seed):
    assert_equal_to_the_twin(Problem.random(seed, words=5).decoder("compiled", **PRUNING), random_scores(seed, 40))


@given(SEEDS)
def test_for_ctc(scratch, seed):
    problem = CtcProblem.random(seed)
    decoder = problem.decoder(
        scratch, "compiled", token_beam=4, beam=12, max_hypotheses=50, max_temperature=1 + seed % 2
    )
    assert_equal_to_the_twin(decoder, log_probs(seed, 40, len(problem.names)))
