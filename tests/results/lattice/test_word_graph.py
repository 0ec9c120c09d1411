import math
import pickle

import kaldialign
import numpy as np
import pytest
from hypothesis import given, settings

from tests.ctc_problems import CtcProblem, log_probs
from tests.problems import Problem, best_by_text, ngram_score, random_ngrams, to_arpa
from tests.results.lattice.support import all_paths, random_graph, score_of, text_of
from tests.search.beam.test_beam import ENGINES, PRUNING, random_scores
from tests.support import SAMPLE, SEEDS
from torchdecode import ArgumentError, LanguageModel, Sentence, rerank


def sentences_of(graph):
    return best_by_text((text_of(graph, path), score_of(graph, path)) for path in all_paths(graph))


def assert_posteriors_cover_every_frame(graph, frames):
    starts, ends, posteriors = graph.times[graph.arcs["source"]], graph.times[graph.arcs["target"]], graph.posteriors()
    assert graph.times[-1] == frames
    assert [posteriors[(starts <= frame) & (frame < ends)].sum() for frame in range(frames)] == pytest.approx(
        [1] * frames
    )


@given(SEEDS)
def test_sentences_equal_enumeration(seed):
    graph = random_graph(seed)
    truth, found = sentences_of(graph), graph.nbest(10_000)
    assert [one.text for one in found] == list(truth)
    assert [one.score for one in found] == pytest.approx(list(truth.values()))


@given(SEEDS)
def test_posteriors_and_pruning_equal_enumeration(seed):
    graph, shares = (graph := random_graph(seed)), np.zeros(len(graph.arcs))
    scores = [(path, score_of(graph, path)) for path in all_paths(graph)]
    for path, score in scores:
        shares[path] += math.exp(0.3 * score)
    assert graph.posteriors(0.3) == pytest.approx(shares / sum(math.exp(0.3 * score) for _, score in scores))
    for beam in (0, 4, math.inf):
        floor = max(score for _, score in scores) - beam
        kept = sorted({arc for path, score in scores if score >= floor for arc in path})
        assert graph.prune(beam).arcs["acoustic"].tolist() == graph.arcs["acoustic"][kept].tolist()


@given(SEEDS)
def test_the_oracle_is_the_closest_sentence(seed):
    graph, said = random_graph(seed), np.random.default_rng(seed).choice([*"abcd"], seed % 6).tolist()

    def errors(text):
        return kaldialign.edit_distance(said, text.split())["total"] if said else len(text.split())

    sentence, count = graph.oracle(" ".join(said).upper())
    assert count == errors(sentence.text) == min(map(errors, sentences_of(graph)))
    assert sentence.text in sentences_of(graph)


@given(SEEDS)
def test_rescoring_equals_enumeration(scratch, seed):
    graph, ngrams = random_graph(seed), random_ngrams(np.random.default_rng(seed), [*"ABC"], 3, closed=True)
    (path := scratch / "other.arpa").write_text(to_arpa(ngrams))

    def rescored(arcs):
        words = ["<s>", *text_of(graph, arcs).upper().split(), "</s>"]
        lm = sum(ngram_score(ngrams, tuple(words[:end]), words[end]) for end in range(1, len(words)))
        return sum(a + 2 * said + penalty for *_, a, _, said, penalty in graph.arcs[arcs].tolist()) + 2 * lm

    truth = best_by_text((text_of(graph, arcs), rescored(arcs)) for arcs in all_paths(graph))
    found = LanguageModel.load(path).rescore(graph, lm_weight=2).sentences()
    assert {one.text: one.score for one in found} == pytest.approx(truth, abs=1e-3)


def test_reranking_takes_any_function_of_the_text():
    texts = {"a b c": -1, "a": -2, "b a": -9}
    given = [Sentence(text=text, acoustic_score=score, lm_score=-1, penalty_score=0) for text, score in texts.items()]
    assert [(one.text, one.score) for one in rerank(given, len, -0.5)] == [("a", -3.5), ("a b c", -4.5), ("b a", -11.5)]
    with pytest.raises(ArgumentError, match="'a b c' is NaN"):
        rerank(given, lambda _: math.nan)


@pytest.mark.parametrize("search", ["beam", "two-pass"])
@settings(max_examples=10)
@given(SEEDS)
def test_posteriors_sum_to_one_across_every_frame(scratch, search, seed):
    hmm, ctc = Problem.random(seed, words=5), CtcProblem.random(seed)
    for engine in ENGINES[1:]:
        for decoder, scores in (
            (hmm.decoder(engine, search=search, **PRUNING, graph_beam=8), random_scores(seed, 30)),
            (ctc.decoder(scratch, engine, search=search, beam=8, token_beam=4), log_probs(seed, 30, len(ctc.names))),
        ):
            (result,) = decoder.decode(scores[None])
            assert_posteriors_cover_every_frame(result.graph, 30)
            assert result.graph.nbest(1)[0].score == pytest.approx(result.score, abs=1e-2)
            assert all(0 < word.confidence < 1 for word in result.words)


@settings(max_examples=15)
@given(SEEDS)
def test_engines_make_the_same_graph(seed):
    problem, scores = Problem.random(seed, words=4), random_scores(seed, 20)[None]
    first, *others = (problem.decoder(engine, graph_beam=6).decode(scores)[0].graph.nbest(5) for engine in ENGINES)
    for other in others:
        assert [one.score for one in other] == pytest.approx([one.score for one in first], abs=1e-2)


def test_a_real_graph_keeps_lm_scores_apart_and_can_be_sent_elsewhere(recognizer, en_us_lm):
    (result,) = recognizer.transcribe(SAMPLE, nbest=10)
    assert len(result.nbest) == 10
    for one in result.nbest:
        assert one.lm_score == pytest.approx(result.graph.lm_weight * en_us_lm.perplexity([one.text]).score, abs=1e-2)
    assert [one.text for one in en_us_lm.rescore(result.graph).nbest(10)] == [one.text for one in result.nbest]
    assert len(sent := pickle.dumps(result)) < 500_000
    assert pickle.loads(sent) == result
