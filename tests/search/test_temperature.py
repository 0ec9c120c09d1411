"""Unsure CTC scores are softened, unless a user gives weights."""

import math

import pytest
import torch
from hypothesis import given, settings

from tests.ctc_problems import CtcProblem, log_probs, peaked
from tests.problems import to_arpa
from tests.search.beam.test_beam import ENGINES, decode
from tests.search.beam.test_ctc import assert_best_of
from tests.support import SEEDS
from torchdecode import ArgumentError, Decoder

TOKENS = ["-", "|", "a", "b", "<unk>", "<s>"]


@pytest.fixture
def lm(tmp_path):
    """It prefers "ab" to "aa" by 6."""
    ngrams = {("<s>",): (-99, 0), ("</s>",): (-1, 0), ("ab",): (-1, 0), ("aa",): (-7, 0), ("b",): (-1, 0)}
    (path := tmp_path / "lm.arpa").write_text(to_arpa(ngrams))
    return path


def tempered(scores, blank, most):
    doubts, rows = [0.06] * 5, []
    for row in scores:
        doubts += [-row.max().item()] * (row.argmax() != blank)
        rows.append(row / min(max(sum(doubts) / len(doubts) / 0.06, 1), most))
    return torch.stack(rows)


@settings(max_examples=15)
@given(SEEDS)
def test_every_search_equals_enumeration_of_the_tempered_scores(scratch, seed):
    problem = CtcProblem.random(seed)
    scores = log_probs(seed, 4, len(problem.names))
    answers = problem.enumerate(tempered(scores, problem.names.index(None), 2.5))
    for engine in ENGINES:
        assert_best_of(answers, decode(problem.decoder(scratch, engine, max_temperature=2.5), scores))
    unlimited = dict.fromkeys(("boundary_frames", "word_envelope", "phone_envelope", "graph_beam"), math.inf)
    two_pass = problem.decoder(scratch, "compiled", max_temperature=2.5, search="two-pass", **unlimited)
    if max(map(len, problem.ngrams)) <= 2:  # With more, the first pass's bigram can lose the best words.
        assert_best_of(answers, decode(two_pass, scores))


def after_a_preamble(sureness):
    """The last word sounds more like "aa" than like "ab", by 3.5."""
    last = peaked(TOKENS, "a-a")
    last[0, 2] = torch.tensor([-20, -20, 0, -3.5, -20, -20])
    return torch.cat([peaked(TOKENS, "b|" * 10, sureness), last], dim=1)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_lm_decides_only_after_unsure_speech(lm, engine):
    decoder = Decoder.ctc(TOKENS, lm=lm, engine=engine)
    assert [decoder.decode(after_a_preamble(sureness))[0].words[-1].word for sureness in (12, 2.5)] == ["aa", "ab"]


@pytest.mark.parametrize(
    "setting", [{"lm_weight": 0.4}, {"word_bonus": 1}, {"unknown_cost": 1}, {"max_temperature": 1}]
)
def test_a_weight_is_for_the_scores_as_they_are(lm, setting):
    scores = after_a_preamble(2.5)
    (result,) = Decoder.ctc(TOKENS, lm=lm, **setting).decode(scores)
    assert result.text == "b " * 10 + "aa"
    assert result.acoustic_score == pytest.approx(scores.log_softmax(dim=2).amax(dim=2).sum().item(), abs=1e-4)
    (explicit,) = Decoder.ctc(TOKENS, lm=lm, lm_weight=0.4, word_bonus=1, unknown_cost=1).decode(scores)
    assert result.score == explicit.score


def test_a_hotword_gets_a_wider_token_beam_unless_one_is_given(lm):
    scores = peaked(TOKENS, "b-b")
    scores[0, 2] = torch.tensor([-20, -20, -5, 0, -20, -20])
    assert Decoder.ctc(TOKENS, lm=lm).decode(scores, hotwords=["ba"])[0].text == "ba"
    assert Decoder.ctc(TOKENS, lm=lm, token_beam=4).decode(scores, hotwords=["ba"])[0].text != "ba"


def test_word_pieces_are_left_as_they_are(lm):
    pieces = ["-", "▁a", "▁b", "b"]
    scores = peaked(pieces, ["▁b", "-", "▁a", "b"], 2.5)
    (result,) = Decoder.ctc(pieces, lm=lm).decode(scores)
    assert result.acoustic_score == pytest.approx(scores.amax(dim=2).sum().item(), abs=1e-4)


def test_bad_temperatures_are_refused():
    with pytest.raises(ArgumentError, match="max_temperature must be at least 1"):
        Decoder.ctc(TOKENS, max_temperature=0.5)
    with pytest.raises(ArgumentError, match="must be 1 with a grammar"):
        Decoder.ctc(TOKENS, grammar=["ab"], max_temperature=2)
