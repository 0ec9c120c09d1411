"""The rules that every engine keeps for CTC."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings

from tests.ctc_problems import EXACT, STYLES, CtcProblem, log_probs, peaked
from tests.search.beam.test_beam import ENGINES, decode
from tests.support import SEEDS, untimed
from torchdecode import Decoder
from torchdecode.search.core.result import Request

LETTERS = ["-", "|", "a", "b", "l"]
PRUNING = {"beam": 12.0, "word_beam": 9.0, "token_beam": 5.0, "max_hypotheses": 12}


def bursts(seed, frames, problem):
    """Return scores that are surely blank half of the time."""
    scores = log_probs(seed, frames, len(problem.names))
    scores[torch.arange(frames) % 10 < 5, problem.names.index(None)] = 9
    return scores


def assert_best_of(answers, result):
    best = max(score for _, score in answers)
    assert result.complete
    assert result.score == pytest.approx(best, abs=1e-3)
    assert result.text in [text for text, score in answers if score > best - 1e-3]


@pytest.mark.parametrize("summed", [False, True], ids=["best", "sum"])
@pytest.mark.parametrize("style", STYLES)
@settings(max_examples=25)
@given(SEEDS)
def test_without_pruning_engines_equal_enumeration(scratch, style, summed, seed):
    problem = CtcProblem.random(seed, style)
    scores = log_probs(seed, seed % (7 if len(problem.names) < 5 else 5), len(problem.names))
    answers = problem.enumerate(scores, summed=summed)
    for engine in ENGINES:
        assert_best_of(answers, decode(problem.decoder(scratch, engine, sum_alignments=summed), scores))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(4))
def test_summed_scores_equal_ctc_loss(tmp_path, engine, seed):
    """Each word is one phone here, so a sentence has one token sequence."""
    (lexicon := tmp_path / "lexicon").write_text("one P\ntwo Q\n")
    decoder = Decoder.ctc(["P", "<blk>", "Q"], lexicon=lexicon, engine=engine, sum_alignments=True, **EXACT)
    result = decode(decoder, scores := log_probs(seed, 10, 3))
    targets = torch.tensor([{"one": 0, "two": 2}[word.word] for word in result.words])
    loss = torch.nn.functional.ctc_loss(scores, targets, [10], [len(targets)], blank=1, reduction="sum")
    assert result.acoustic_score == pytest.approx(-loss.item(), abs=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("frames", "text"),
    [
        ("al-l", "all"),
        ("alll", "al"),
        ("aal---ll|", "all"),
        ("a|a||a", "a a a"),
        ("a-a", "aa"),
        ("|-ba|-|b", "ba b"),
        ("---", ""),
    ],
)
def test_doubled_letters_repeated_words_and_a_last_word_without_a_separator(tmp_path, engine, frames, text):
    (lexicon := tmp_path / "lexicon").write_text("all a l l\nal a l\na a\nb b |\n")
    for decoder in (Decoder.ctc(LETTERS, engine=engine), Decoder.ctc(LETTERS, lexicon=lexicon, engine=engine)):
        (result,) = decoder.decode(peaked(LETTERS, frames, 30))
        assert (result.text, result.complete) == (text, True)


@pytest.mark.parametrize("engine", ENGINES)
def test_skipped_blanks_keep_their_time_and_their_score(engine):
    scores = peaked(LETTERS, "-----ab-----|------ba-a------", 12)
    (skipping,), (exact,) = (Decoder.ctc(LETTERS, engine=engine, token_beam=beam).decode(scores) for beam in (5, 50))
    assert [(word.word, word.start, word.end) for word in skipping.words] == [("ab", 0.1, 0.14), ("baa", 0.38, 0.46)]
    assert (skipping.words, skipping.score) == (exact.words, pytest.approx(exact.score, abs=1e-5))
    assert (skipping.stats.frames, skipping.stats.skipped_frames, exact.stats.skipped_frames) == (29, 18, 0)


@pytest.mark.parametrize("summed", [False, True], ids=["best", "sum"])
@settings(max_examples=12)
@given(SEEDS)
def test_engines_agree_on_longer_problems_with_pruning(scratch, summed, seed):
    problem, pruning = CtcProblem.random(seed), PRUNING | {"beam": 6.0, "max_hypotheses": 60, "sum_alignments": summed}
    reference, *others = (
        decode(problem.decoder(scratch, one, **pruning), bursts(seed, 120, problem)) for one in ENGINES
    )
    for other in others:
        assert (other.score, other.complete) == (pytest.approx(reference.score, abs=1e-2), reference.complete)
        assert other.stats.skipped_frames == reference.stats.skipped_frames > 0
        edges = [0, *(edge for word in other.words for edge in (word.start, word.end)), 120]
        assert all(earlier <= later for earlier, later in pairwise(edges))


@pytest.mark.parametrize("engine", ENGINES)
def test_result_ignores_companions_padding_history_and_threads(tmp_path, engine):
    problem, lengths = CtcProblem.random(2, "letters"), [70, 0, 1, 33, 140]
    batch = torch.stack([bursts(item, 140, problem) for item in range(len(lengths))])
    alone = [decode(problem.decoder(tmp_path, engine, **PRUNING), batch[item, :n]) for item, n in enumerate(lengths)]
    for item, length in enumerate(lengths):
        batch[item, length:] = math.nan
    shared = problem.decoder(tmp_path, engine, **PRUNING)
    with ThreadPoolExecutor(3) as pool:
        for results in pool.map(lambda _: shared.decode(batch, lengths), range(6)):
            assert list(map(untimed, results)) == alone


@pytest.mark.parametrize("piece", [1, 7, 600])
def test_pieces_equal_the_whole(tmp_path, piece):
    problem = CtcProblem.random(2, "sentencepiece")
    decoder, scores = problem.decoder(tmp_path, "compiled", **PRUNING), bursts(0, 1300, problem)
    stream = decoder.search.passes.take()
    stream.begin()
    for part in scores.split(piece):
        stream.step(part.numpy())
    assert untimed(stream.end(Request(1))) == decode(decoder, scores)
