import itertools
import math
import pickle
import sys

import numpy as np
import pytest
from hypothesis import assume, given, settings

from tests.ctc_problems import CtcProblem, log_probs, peaked
from tests.problems import NOISE, SILENCE, Problem, best_by_text
from tests.search.beam.test_beam import ENGINES, PRUNING, decode, random_scores
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, timed_words, untimed
from torchdecode import ArgumentError, Decoder, Recognizer
from torchdecode.language.lexicon.entries import Pronunciation
from torchdecode.search.space.network import NO_LEAF, Kind
from torchdecode.search.two_pass import depth_first
from torchdecode.search.two_pass.buckets import branch_graph

OPEN = {"search": "two-pass", "boundary_frames": math.inf, "word_envelope": math.inf, "phone_envelope": math.inf}


def paths(graph, node=0):
    if graph.is_final[node]:
        yield ()
    for leaf, target, _ in graph.branches[graph.first_branch[node] : graph.first_branch[node + 1]].tolist():
        yield from ((leaf, *rest) for rest in paths(graph, target))


def second_pass(problem, graph, scores, **switches):
    """Return the second pass's best score, and its effort."""
    options = problem.decoder("compiled", **OPEN | switches).options
    search = depth_first.DepthFirst(problem.space, options, problem.space.network.nodes)
    segments = search.search(graph, lambda first, count: scores[first : first + count])
    if segments is None:
        return -math.inf, search.paths_extended
    best = segments[segments["best"]]
    total = best["acoustic"] + options.lm_weight * (best["lm"] + best["pronunciation"]) + best["penalty"]
    return total.sum(), search.paths_extended


def first_pass(problem, scores, beam, *, ordered=True):
    draft = problem.decoder("compiled", graph_beam=beam).decode(scores[None])[0]
    assume(draft.complete)
    return branch_graph(draft.details, ordered=ordered)


@given(SEEDS)
def test_without_envelopes_it_finds_the_best_path_of_the_graph(seed):
    problem, fine = Problem.random(seed, words=4, ways=[1]), random_scores(seed, 11)
    graph = first_pass(problem, random_scores(seed + 1, 11), 5, ordered=seed % 2)  # Other scores altogether.
    assume(len(all_paths := list(itertools.islice(paths(graph), 500))) < 500)
    fillers = {Kind.SILENCE: Pronunciation(None, (SILENCE,)), Kind.NOISE: Pronunciation(None, (NOISE,))}
    entries, leaves = (
        {entry.word: entry for entry in problem.lexicon},
        problem.space.network.leaves[["word", "kind"]].tolist(),
    )
    units = [fillers.get(kind) or entries.get(problem.space.words[word]) for word, kind in leaves]
    sequences = {tuple(units[leaf] for leaf in path if leaf != NO_LEAF) for path in all_paths}
    best = max(problem.answer(sequence, fine)[0] for sequence in sequences)
    for merging in (True, False):
        for block_frames in (1, 4, math.inf):
            found, _ = second_pass(problem, graph, fine, merging=merging, block_frames=block_frames)
            assert -math.inf < found == pytest.approx(best, abs=1e-3)


@settings(max_examples=40)
@given(SEEDS)
def test_ctc_scores_are_true_and_no_worse_than_the_first_passes_words(scratch, seed):
    problem, hotwords = CtcProblem.random(seed), {}
    if seed % 2:
        hotwords = {" ".join(problem.vocabulary[:2]): 2.0}
    scores, decoder = log_probs(seed, 5, len(problem.names)), problem.decoder(scratch, "compiled", **OPEN)
    truth = best_by_text(problem.enumerate(scores, hotwords=hotwords))
    (result,) = decoder.decode(scores[None], nbest=20, hotwords=hotwords)
    assert result.stats.paths_extended
    assert all(one.score <= truth[one.text] + 1e-3 for one in result.nbest)
    if max(map(len, problem.ngrams)) <= 2:
        assert result.score == pytest.approx(max(truth.values()), abs=1e-3)


def fixed_graph(problem, frames, beam, *, ordered=True):
    scores = random_scores(0, frames)
    (draft,) = problem.decoder("compiled", graph_beam=beam).decode(scores[None])
    return branch_graph(draft.details, ordered=ordered), scores


def test_boundaries_move_as_far_as_they_may():
    problem = Problem.random(8, words=6)
    graph, scores = fixed_graph(problem, 40, 1e-3)
    late = np.concatenate([scores[:1], scores[:1], scores[:-2]])
    fixed, near, far = (second_pass(problem, graph, late, boundary_frames=reach)[0] for reach in (0, 1, 2))
    assert -math.inf < fixed < near < far


def test_each_device_saves_effort():
    problem = Problem.random(8, words=6)
    (graph, scores), (unordered, _) = (fixed_graph(problem, 30, 14, ordered=ordered) for ordered in (True, False))
    plain = {"boundary_frames": 1, "block_frames": math.inf, "merging": False}
    best, effort = second_pass(problem, unordered, scores, **plain)
    for device in ({"merging": True}, {"word_envelope": 3}, {"word_envelope": 8}, {"phone_envelope": 5}):
        assert second_pass(problem, unordered, scores, **plain | device)[1] < effort
    merged = plain | {"merging": True}
    effort = second_pass(problem, unordered, scores, **merged)[1]
    for found in (
        second_pass(problem, graph, scores, **merged),
        second_pass(problem, unordered, scores, **merged | {"block_frames": 5}),
    ):
        assert -math.inf < found[0] == pytest.approx(best)
        assert found[1] < effort


def test_the_word_envelope_is_narrower_towards_a_branch_that_lags():
    problem = Problem.random(8, words=6)
    graph, scores = fixed_graph(problem, 30, 14)
    level = graph._replace(branches=graph.branches.copy())
    level.branches["lag"] = 0
    with_lags, without = (second_pass(problem, one, scores, word_envelope=8) for one in (graph, level))
    assert -math.inf < with_lags[0] == pytest.approx(without[0])
    assert with_lags[1] < without[1]
    assert second_pass(problem, graph, scores) == second_pass(problem, level, scores)


def test_effort_is_linear_and_depth_is_no_limit():
    decoder = Decoder.ctc(["a", "b", "|"], search="two-pass", block_frames=math.inf)
    repeats = sys.getrecursionlimit() // 50
    short, long = (decoder.decode(peaked([*"ab|_"], "ab|b|" * count, 4.5))[0] for count in (repeats, 10 * repeats))
    assert long.text == " ".join(["ab b"] * 10 * repeats)
    assert 0 < long.stats.paths_extended <= 12 * short.stats.paths_extended


@pytest.mark.parametrize("engine", ENGINES)
def test_results_ignore_companions_and_scratch_space(engine, monkeypatch):
    problem, lengths = Problem.random(8, words=6), [71, 0, 1, 33]
    batch = np.stack([random_scores(item, 71) for item in range(len(lengths))])
    roomy = problem.decoder(engine, search="two-pass", **PRUNING, graph_beam=5)
    alone = [decode(roomy, batch[item, :length]) for item, length in enumerate(lengths)]
    monkeypatch.setattr(depth_first, "_STATES", 1)
    cramped = problem.decoder(engine, search="two-pass", **PRUNING, graph_beam=5)
    assert list(map(untimed, cramped.decode(batch, lengths))) == alone
    assert alone[0].stats.paths_extended
    assert alone[0].graph.nbest(1)[0].score == pytest.approx(alone[0].score)


def test_one_pass_serves_when_no_path_of_the_graph_survives():
    problem, scores = Problem.random(5, words=6), random_scores(5, 20)
    scores[11] = -np.inf  # A frame that the first pass never looks at.
    result = decode(problem.decoder("compiled", search="two-pass", **PRUNING), scores)
    assert result == decode(problem.decoder("compiled", **PRUNING), scores)
    assert not result.complete


def test_real_speech(small):
    recognizer = Recognizer.load(**small, search="two-pass")
    recognizer.decoder = pickle.loads(pickle.dumps(recognizer.decoder))
    (result,), (one_pass,) = recognizer.transcribe(SAMPLE), Recognizer.load(**small).transcribe(SAMPLE)
    assert result.text == SAMPLE_TEXT
    assert result.score == pytest.approx(one_pass.score, abs=0.1)
    assert timed_words(result) == timed_words(one_pass)
    assert "Nooz" in recognizer.transcribe(SAMPLE, hotwords={"Nooz /N UW Z/": 10})[0].text.split()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"search": "best"}, "search must be one of beam, envelope, two-pass"),
        ({"merging": False}, "merging is a setting of the two-pass search"),
        ({"search": "two-pass", "boundary_frames": -1}, "boundary_frames must be a whole number"),
        ({"search": "two-pass", "sum_alignments": True}, "sum_alignments must be False"),
    ],
)
def test_settings_that_cannot_work_are_refused(given, message):
    with pytest.raises(ArgumentError, match=message):
        Decoder.ctc(["a", "|"], **given)
