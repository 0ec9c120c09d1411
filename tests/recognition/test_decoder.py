import math

import numpy as np
import pytest
import torch

from tests.support import SAMPLE_TEXT, SMALL_ARPA, SMALL_LEXICON, load_samples, untimed
from torchdecode import ArgumentError, Decoder, FileError, TorchdecodeWarning


@pytest.fixture(scope="module")
def scores(en_us_model):
    return en_us_model(*load_samples())[0]


@pytest.mark.parametrize("engine", ["reference", "tensor"])
def test_engines_agree_on_real_speech_with_default_pruning(recognizer, scores, engine):
    (compiled,), (other,) = recognizer.decoder.decode(scores), Decoder.hmm(engine=engine).decode(scores)
    assert compiled.text == SAMPLE_TEXT
    assert compiled.words == other.words
    assert compiled.score == pytest.approx(other.score, abs=0.05)
    assert vars(untimed(compiled).stats) == pytest.approx(vars(untimed(other).stats), rel=0.02)
    assert compiled.stats.capped_frames > 0


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.numpy,
        torch.Tensor.double,
        lambda scores: scores.log_softmax(dim=2).half(),
        lambda scores: scores.log_softmax(dim=2).bfloat16(),
        lambda scores: scores.mT.contiguous().mT,
        lambda scores: scores.requires_grad_(),
    ],
    ids=["numpy", "double", "half", "bfloat16", "strided", "gradients"],
)
@pytest.mark.parametrize("engine", ["compiled", "tensor"])
def test_any_kind_of_score_matrix_works_and_is_left_unchanged(small, scores, convert, engine):
    given = convert(scores.clone())
    assert Decoder.hmm(**small, engine=engine, max_hypotheses=100).decode(given)[0].text == SAMPLE_TEXT
    assert (given == convert(scores.clone())).all()


@pytest.mark.parametrize(
    ("scores", "lengths", "message"),
    [
        (torch.zeros(4, 5126), None, r"\(batch, frame, 5126\), got \(4, 5126\)"),
        (torch.zeros(1, 5126, 4), None, r"\(batch, frame, 5126\), got \(1, 5126, 4\)"),
        (torch.zeros(1, 4, 5126, dtype=torch.int64), None, "floating-point"),
        (torch.zeros(1, 4, 5126), [5], "length 5, but the scores have 4 frames"),
        (torch.zeros(1, 4, 5126), [-1], "length -1"),
        (torch.zeros(1, 4, 5126), [4, 4], r"\(1,\).*\(2,\)"),
        (torch.zeros(1, 4, 5126), torch.tensor([0.5]), "whole numbers"),
        (torch.full((1, 4, 5126), math.nan), None, "recording 0 holds nan"),
        (np.full((1, 4, 5126), math.inf), None, "recording 0 holds inf"),
    ],
)
def test_bad_scores_are_refused_with_both_values(recognizer, scores, lengths, message):
    with pytest.raises(ArgumentError, match=message):
        recognizer.decoder.decode(scores, lengths)


@pytest.mark.parametrize(
    "setting",
    [
        {"beam": 0},
        {"beam": math.nan},
        {"lm_weight": -1},
        {"word_bonus": math.inf},
        {"max_hypotheses": 2.5},
        {"engine": "x"},
        {"batch_size": 0},
    ],
)
def test_bad_settings_are_named(setting):
    ((name, value),) = setting.items()
    with pytest.raises(ArgumentError, match=f"{name} must be .* got {value!r}"):
        Decoder.hmm(**setting)


def test_letter_case_is_reconciled_and_the_lm_spells(small, scores):
    small["lexicon"].write_text(SMALL_LEXICON.upper())
    assert Decoder.hmm(**small).decode(scores)[0].text == SAMPLE_TEXT
    small["lexicon"].write_text(SMALL_LEXICON)
    small["lm"].write_text(SMALL_ARPA.upper())
    assert Decoder.hmm(**small).decode(scores)[0].text == SAMPLE_TEXT.upper()


def test_words_that_the_lexicon_lacks_are_guessed_and_named_also_from_the_cache(small, scores):
    small["lexicon"].write_text(SMALL_LEXICON.replace("big B IH G\n", "").replace("day D EY\n", ""))
    small["lm"].write_text(SMALL_ARPA.replace("1=16", "1=17").replace("-1.1\t</s>", "-1.1\t</s>\n-3\t42"))
    for _ in range(2):
        with pytest.warns(TorchdecodeWarning) as caught:
            assert Decoder.hmm(**small).decode(scores)[0].text == SAMPLE_TEXT
        fates = [str(one.message).partition("which are ")[2] for one in caught]
        assert fates == ["pronounced by a guess: big day", "never recognised: 42"]


def test_no_overlap_is_an_error(small):
    small["lexicon"].write_text("zebra Z IY B R AH\n")
    with pytest.raises(FileError, match=r"small\.dict: it has none of the words of .*small\.arpa"):
        Decoder.hmm(**small)
