import math

import numpy as np
import pytest
from hypothesis import given, settings

from tests.ctc_problems import CtcProblem, log_probs, peaked
from tests.problems import NO_PRUNING, Problem, best_by_text, to_ngram
from tests.search.beam.test_beam import ENGINES, PRUNING, random_scores
from tests.support import SEEDS
from torchdecode import ArgumentError, Decoder
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation, match_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.build import hmm_arrays
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.top_n.options import TopNOptions
from torchdecode.search.top_n.reference import top_sentences


def listed(decoder, scores, count, *, exact):
    return top_sentences(decoder.space, decoder.options, np.asarray(scores), count, exact=exact)


def assert_top_of(truth, found, count):
    assert [score for _, score in found] == pytest.approx(list(truth.values())[:count], abs=1e-3)
    assert dict(found) == pytest.approx({text: truth[text] for text, _ in found}, abs=1e-3)


def assert_never_better(truth, found):
    assert found[0][1] == pytest.approx(max(truth.values()), abs=1e-3)
    assert all(score <= truth[text] + 1e-3 for text, score in found)


@given(SEEDS)
def test_lists_against_enumeration_for_hmms(seed):
    problem, count = Problem.random(seed), (2, 5, 1000)[seed % 3]
    scores, decoder = random_scores(seed, 5 * problem.shortest_phone - 1), problem.decoder("reference")
    truth = best_by_text((" ".join(answer[4]), answer[0]) for answer in problem.enumerate(scores))
    assert_top_of(truth, listed(decoder, scores, count, exact=True), count)
    assert_never_better(truth, listed(decoder, scores, count, exact=False))


@settings(max_examples=30)
@given(SEEDS)
def test_lists_against_enumeration_for_ctc(scratch, seed):
    problem = CtcProblem.random(seed)
    scores, decoder = log_probs(seed, 5, len(problem.names)), problem.decoder(scratch, "compiled", graph_beam=math.inf)
    truth = best_by_text(problem.enumerate(scores))
    # A word can be spelled out or known, and the lists keep both readings.
    count = 4 if problem.weights["unknown_cost"] == math.inf else 10_000
    assert_top_of(truth, listed(decoder, scores, count, exact=True), count)
    assert_never_better(truth, listed(decoder, scores, count, exact=False))
    assert_never_better(truth, [(one.text, one.score) for one in decoder.decode(scores[None], nbest=50)[0].nbest])


def compiled(decoder, scores, count):
    (result,) = decoder.decode(scores[None], nbest=count)
    for one in result.nbest:
        assert one.score == pytest.approx(one.acoustic_score + one.lm_score + one.penalty_score)
    return [(one.text, one.score) for one in result.nbest]


@given(SEEDS)
def test_the_exact_search_against_enumeration_for_hmms(seed):
    problem = Problem.random(seed)
    count = (2, 5, 1000)[seed % 3]
    scores = random_scores(seed, 5 * problem.shortest_phone - 1)
    decoder = problem.decoder("compiled", search="top-n", exact=True, graph_beam=math.inf)
    answers = problem.enumerate(scores)
    assert_top_of(best_by_text((" ".join(one[4]), one[0]) for one in answers), compiled(decoder, scores, count), count)
    for one in decoder.decode(scores[None], nbest=count)[0].nbest:
        parts = pytest.approx((one.acoustic_score, one.lm_score, one.penalty_score), abs=1e-3)
        assert any(answer[1:4] == parts for answer in answers if " ".join(answer[4]) == one.text)


@settings(max_examples=30)
@given(SEEDS)
def test_the_exact_search_against_enumeration_for_ctc(scratch, seed):
    problem = CtcProblem.random(seed)
    scores = log_probs(seed, 5, len(problem.names))
    decoder = problem.decoder(scratch, "compiled", search="top-n", exact=True, graph_beam=math.inf)
    assert_top_of(best_by_text(problem.enumerate(scores)), compiled(decoder, scores, 8), 8)


@given(SEEDS)
def test_the_exact_search_equals_its_twin_under_pruning(seed):
    """Homophones tie, and engines break ties differently. So there is no limit on hypotheses, and texts may differ."""
    beams = PRUNING | {"graph_beam": math.inf, "max_hypotheses": math.inf}
    decoder = Problem.random(seed, words=5).decoder("auto", search="top-n", exact=True, **beams)
    scores = random_scores(seed, 30)
    found = compiled(decoder, scores, 6 if decoder.decode(scores[None])[0].complete else 1)
    expected = [score for _, score in listed(decoder, scores, 6, exact=True)]
    assert [score for _, score in found] == pytest.approx(expected, abs=1e-3)


@given(SEEDS)
def test_lists_at_word_boundaries_hold_true_paths(seed):
    """Which rivals they keep depends on the order of the merges, so there is no one right list."""
    problem = Problem.random(seed)
    scores = random_scores(seed, 5 * problem.shortest_phone - 1)
    answers = problem.enumerate(scores)
    found = compiled(problem.decoder("compiled", search="top-n", graph_beam=math.inf), scores, 10)
    assert_never_better(best_by_text((" ".join(one[4]), one[0]) for one in answers), found)


@given(SEEDS)
def test_the_graph_beam_only_cuts_the_list_short(seed):
    problem = Problem.random(seed, words=5)
    scores = random_scores(seed, 20)
    whole, cut = (
        compiled(problem.decoder("auto", search="top-n", exact=True, graph_beam=beam), scores, 20) for beam in (30, 2)
    )
    near = [score for _, score in whole if score > whole[0][1] - 1.99]
    assert [score for _, score in cut[: len(near)]] == pytest.approx(near, abs=1e-3)


def test_words_that_are_spelled_out_become_whole_alternatives():
    scores = peaked([*"abc|_"], "a_ab|c")
    scores[0, 3, 2], scores[0, 1, 0] = -1, -2  # The b may be a c, and the blank an a.
    (result,) = Decoder.ctc([*"abc|"], frame_seconds=1).decode(scores, nbest=9)
    assert [one.text for one in result.nbest] == ["aab c", "aac c", "ab c", "ac c"]
    assert [result.score - one.score for one in result.nbest] == pytest.approx([0, 1, 2, 3], abs=1e-3)
    scale, slope, offset, _ = CTC_PROFILE.confidence_without_lm
    odds = math.exp(offset) / sum(math.exp(-scale * behind) for behind in (1, 2, 3)) ** slope
    assert result.words[0].confidence == pytest.approx(odds / (1 + odds), abs=1e-3)
    assert result.words[1].confidence > 0.99


def figure_3():
    """Words u, v and w of one state each. u fits two frames, v three, and w all from the third on."""
    topology = Topology(
        phones=("U", "V", "W", "SIL"),
        fillers=frozenset({3}),
        state_count=4,
        unit_context=np.array([(0, phone, 0, 0) for phone in range(4)], np.int32),
        unit_states=np.arange(4, dtype=np.int32)[:, None],
        unit_matrix=np.zeros(4, np.int32),
        transitions=np.zeros((1, 1, 2), np.float32),
    )
    lexicon = [Pronunciation(word, (phone,)) for phone, word in enumerate("uvw")]
    lm = to_ngram({(word,): (0, 0) for word in ("<s>", "</s>", *"uvw")}, 1)
    arrays = hmm_arrays(topology, lm, match_words(lexicon, lm.words))
    space = SearchSpace.from_arrays(Pronouncer(topology, Lexicon.of(lexicon)), lm, arrays)
    scores = [[0, -2, -99, -99], [0, -2, -99, -99], [-9, 0, -1, -99], [-99, -99, 0, -99], [-99, -99, 0, -99]]
    return space, BeamOptions(word_bonus=-10, **NO_PRUNING), np.array(scores, np.float32)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_cheap_form_loses_the_path_of_figure_3(engine):
    space, options, scores = figure_3()
    first, own_boundary, shared_boundary = ("u w", -21), ("v w", -24), ("v w", -25)  # P1, P2 and P3.
    assert top_sentences(space, options, scores, 2, exact=True) == [first, own_boundary]
    assert top_sentences(space, options, scores, 2, exact=False) == [first, shared_boundary]
    decoder = Decoder(space, options, engine, 1, 1)
    assert [(one.text, one.score) for one in decoder.decode(scores[None], nbest=2)[0].nbest] == [first, shared_boundary]

    for exact, second in ((True, own_boundary), (False, shared_boundary)):
        decoder = Decoder(space, TopNOptions(word_bonus=-10, exact=exact, **NO_PRUNING), "auto", 1, 1)
        assert compiled(decoder, scores, 2) == [first, second]

    scores[2, 1] = -5  # Now v ends best where u does, and nothing is lost.
    assert top_sentences(space, options, scores, 2, exact=True) == [first, shared_boundary]
    assert top_sentences(space, options, scores, 2, exact=False) == [first, shared_boundary]


@pytest.mark.parametrize("engine", ENGINES)
@settings(max_examples=15)
@given(SEEDS)
def test_nbest_begins_with_the_one_best_and_its_entries_differ(engine, seed):
    decoder, scores = Problem.random(seed, words=5).decoder(engine, **PRUNING), random_scores(seed, 40)[None]
    (alone,), (result,) = decoder.decode(scores), decoder.decode(scores, nbest=8)
    assert result.nbest[:1] == alone.nbest
    assert (result.nbest[0].text, result.nbest[0].score) == (alone.text, alone.score)
    assert len({one.text for one in result.nbest}) == len(result.nbest) == len(result.graph.nbest(8))
    assert [one.score for one in result.nbest] == pytest.approx([one.score for one in result.graph.nbest(8)], abs=1e-2)


def test_asking_for_more_sentences_than_exist_returns_those_that_do():
    decoder = Decoder.ctc(["a", "|"], token_beam=math.inf)
    assert [one.text for one in decoder.decode(np.log([[[0.6, 0.1, 0.3]]]), nbest=10**30)[0].nbest] == ["a", ""]
    assert [one.text for one in decoder.decode(np.zeros((1, 0, 3)), nbest=5)[0].nbest] == [""]
    with pytest.raises(ArgumentError, match="positive whole number, got 0"):
        decoder.decode(np.zeros((1, 1, 3)), nbest=0)
