import math

import numpy as np
import pytest
from hypothesis import assume, given, settings

from tests.ctc_problems import CtcProblem, log_probs
from tests.problems import Problem
from tests.search.beam.test_beam import ENGINES, decode, random_scores
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS
from torchdecode import ArgumentError, Recognizer
from torchdecode.search.core.look_ahead import startable_phones

NETWORK_SWITCHES = [
    {"lm_look_ahead": "none"},
    {"lm_look_ahead": "unigram"},
    {"acoustic_look_ahead": False},
    {"dividing_state": 1},
]
FILTERS = {"phoneme_beam": 3.0, "state_beam": 3.0, "state_path_beam": 4.0, "rank_step": 5.0}
# Large enough never to prune, but their code runs, which with inf it would not.
WIDE_FILTERS = [{"phoneme_beam": 1e6}, {"state_beam": 1e6}, {"state_path_beam": 1e6}, {"rank_step": 5.0}]


def deep_problem(seed):
    problem = Problem.random(seed, words=5)
    assume(problem.topology.unit_states.shape[1] > 1)
    return problem


@settings(max_examples=15)
@given(SEEDS)
def test_with_its_threshold_off_each_leaves_the_result_unchanged(seed):
    problem, scores = deep_problem(seed), random_scores(seed, 30 + seed % 45)
    plain = decode(problem.decoder("compiled"), scores)
    for switch in NETWORK_SWITCHES + WIDE_FILTERS:
        result = decode(problem.decoder("compiled", **switch), scores)
        assert (result.score, result.lm_score) == pytest.approx((plain.score, plain.lm_score), abs=1e-2)


@settings(max_examples=10)
@given(SEEDS)
def test_ctc_is_exact_with_any_lm_look_ahead(scratch, seed):
    problem = CtcProblem.random(seed)
    scores = log_probs(seed, 20, len(problem.names))[None]
    found = [
        problem.decoder(scratch, "compiled", lm_look_ahead=kind).decode(scores)[0].score
        for kind in ("none", "unigram", "full")
    ]
    assert found == pytest.approx([found[0]] * 3, abs=1e-3)


@pytest.mark.parametrize("switch", NETWORK_SWITCHES + [{name: value} for name, value in FILTERS.items()], ids=str)
@settings(max_examples=5)
@given(SEEDS)
def test_engines_prune_alike(switch, seed):
    problem, scores = deep_problem(seed), random_scores(seed, 70)
    engines = ENGINES if switch in NETWORK_SWITCHES else ENGINES[:2]
    first, *others = (decode(problem.decoder(engine, beam=9.0, **switch), scores) for engine in engines)
    for other in others:
        assert other.score == pytest.approx(first.score, abs=1e-2)
        assert other.stats.states_per_frame == pytest.approx(first.stats.states_per_frame, rel=0.02)


@pytest.mark.parametrize(
    "switch", [{"phoneme_beam": 30}, {"state_beam": 25}, {"state_path_beam": 70}, {"rank_step": 15}], ids=str
)
def test_each_filter_prunes_real_speech(recognizer, switch):
    (result,), (plain,) = Recognizer.load(**switch).transcribe(SAMPLE), recognizer.transcribe(SAMPLE)
    assert result.text == SAMPLE_TEXT
    assert result.stats.states_per_frame < plain.stats.states_per_frame


def test_less_lm_look_ahead_keeps_more_hypotheses(recognizer):
    switches = [{}, {"dividing_state": 1}, {"dividing_state": 2}]
    uncapped = [Recognizer.load(**switch, max_hypotheses=5000) for switch in switches]
    efforts = [one.transcribe(SAMPLE)[0].stats.states_per_frame for one in uncapped]
    assert efforts == sorted(set(efforts))


def test_phoneme_look_ahead_starts_the_phone_that_fits(en_us_model):
    topology = en_us_model.units
    phone, scores = topology.phones.index("SH"), np.full((20, topology.state_count), -9, np.float32)
    scores[np.arange(5, 14), np.repeat(topology.plain_hmm(phone).states, 3)] = 0
    assert np.flatnonzero(startable_phones(topology, scores, 20)[5]).tolist() == [phone]
    assert startable_phones(topology, scores, math.inf).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lm_look_ahead": "bigram"}, "one of none, unigram, full"),
        ({"dividing_state": 3}, "below a phone's 3 states"),
        ({"rank_step": 2, "engine": "tensor"}, "tensor engine does not have rank_step"),
        ({"state_beam": 9, "search": "envelope"}, "state_beam must be off"),
    ],
)
def test_switches_that_cannot_work_are_refused(small, given, message):
    with pytest.raises(ArgumentError, match=message):
        Recognizer.load(**small, **given)
