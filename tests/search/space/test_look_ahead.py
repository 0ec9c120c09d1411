import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from torch.nn.functional import pad

from tests.ctc_problems import CtcProblem, log_probs, peaked
from tests.problems import STATES, Problem, to_arpa
from tests.search.beam.test_beam import ENGINES
from tests.search.beam.test_ctc import assert_best_of
from tests.support import SEEDS
from torchdecode import Decoder
from torchdecode.base.kernels import simd
from torchdecode.search.space import acoustic_look_ahead, lm_look_ahead
from torchdecode.search.space.network import NO_LEAF


def leaves_below(network, node):
    """Follow the arcs, rather than trust the node's range."""
    record = network.nodes[node]
    arcs = network.arcs[record["first_arc"] : record["end_arc"]]
    return {
        leaf
        for arc in arcs
        for leaf in (leaves_below(network, arc["target"]) if arc["leaf"] == NO_LEAF else [arc["leaf"]])
    }


def check_bound(space, history, node):
    first, end = space.network.nodes[node][["first_leaf", "end_leaf"]].item()
    words = [int(space.network.leaves["word"][leaf]) for leaf in leaves_below(space.network, node)]
    truths = [space.lm.score(history, word) for word in words]
    assert lm_look_ahead.bound(space.leaf_ngram, history, first, end) >= max(truths)[0] - 1e-5
    paid, shorter = lm_look_ahead.shorten(space.leaf_ngram, history, first, end)
    for word, (score, following) in zip(words, truths, strict=True):
        assert space.lm.score(shorter, word) == (pytest.approx(score - paid, abs=1e-5), following)


def undecided_nodes(space):
    return np.flatnonzero(space.network.nodes["first_leaf"] < space.network.nodes["end_leaf"])


@settings(max_examples=25)
@given(SEEDS)
def test_lm_look_ahead_never_falls_below_the_true_best(seed):
    space = Problem.random(seed, words=4).space
    for history in range(len(space.lm.arrays.backoff_state)):
        for node in undecided_nodes(space):
            check_bound(space, history, node)


def test_lm_look_ahead_holds_for_en_us(recognizer):
    space, random = recognizer.decoder.space, np.random.default_rng(0)
    nodes, ids = undecided_nodes(space), space.lm.word_ids
    histories = [space.lm.score(space.lm.score(0, ids[a])[1], ids[b])[1] for a, b in [("of", "the"), ("<s>", "i")]]
    for history in [*histories * 100, *random.integers(len(space.lm.arrays.backoff_state), size=200)]:
        check_bound(space, history, random.choice(nodes))


def test_every_word_of_a_shared_pronunciation_is_kept(recognizer):
    space = recognizer.decoder.space
    labelled = set(space.network.leaves["word"][space.network.arcs["leaf"][space.network.arcs["leaf"] >= 0]])
    missing = {word for word, number in space.lm.word_ids.items() if number not in labelled}
    assert missing == {"<s>", "</s>", "ngo's"}


@given(SEEDS)
def test_acoustic_look_ahead_kernel_equals_its_twin(seed):
    graph, random = Problem.random(seed, words=5).space.state_graph, np.random.default_rng(seed)
    scores = np.full((random.integers(1, 20), simd.round_up(STATES)), -np.inf, np.float32)
    scores[:, :STATES] = np.where(
        random.random((len(scores), STATES)) < 0.1, -np.inf, random.normal(0, 20, (len(scores), STATES))
    )
    heuristic, pruning_scores = graph.closing.copy(), np.empty_like(scores)
    acoustic_look_ahead.fill_pruning_scores(graph, scores, heuristic, pruning_scores, np.empty_like(heuristic))
    np.testing.assert_allclose(pruning_scores, acoustic_look_ahead.look_ahead(graph, scores, heuristic), atol=1e-3)
    assert np.array_equal(np.isfinite(pruning_scores), np.isfinite(scores))


@pytest.mark.parametrize("style", ["letters", "sentencepiece"])
@settings(max_examples=15)
@given(SEEDS)
def test_a_rich_vocabulary_equals_enumeration(scratch, style, seed):
    """Punctuation that is never heard gives it the other network, and changes no answer."""
    problem = CtcProblem.random(seed, style)
    scores = log_probs(seed, 6 if style == "letters" else 4, len(problem.names))
    answers = problem.enumerate(scores)
    rich = dataclasses.replace(problem, names=[".", *problem.names])
    for engine in ENGINES:
        decoder = rich.decoder(scratch, engine)
        (result,) = decoder.decode(pad(scores, (1, 0), value=-math.inf)[None])
        assert decoder.space.splits_words
        assert_best_of(answers, result)
        assert result.acoustic_score <= 0 and result.graph.nbest(1)[0].score == pytest.approx(result.score, abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rich_vocabulary_looks_ahead_by_the_whole_history(tmp_path, engine):
    """One hypothesis is kept, so the first letter decides."""
    ngrams = {("<s>",): (-99, 0), ("</s>",): (-1, 0), ("a",): (-1, -3), ("cat",): (-5, 0), ("bat",): (-2, 0)}
    (path := tmp_path / "lm.arpa").write_text(to_arpa(ngrams | {("a", "cat"): (-0.1, 0)}))
    tokens = ["-", "|", ".", "A", *"abct"]
    scores = peaked(tokens, "A|bat.")
    scores[0, 2, tokens.index("c")] = 0
    full, unigram = (
        Decoder.ctc(tokens, lm=path, lm_weight=1, max_hypotheses=1, engine=engine, lm_look_ahead=one).decode(scores)[0]
        for one in ("full", "unigram")
    )
    assert (full.text, unigram.text) == ("A cat.", "A bat.")
    assert (full.lm_score, unigram.lm_score) == pytest.approx((-2.1, -7), abs=1e-3)
