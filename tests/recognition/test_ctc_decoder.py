"""`Decoder.ctc` as users call it: tokens, language models, bad input and other processes."""

import gc
import json
import math
import multiprocessing
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

from tests.ctc_problems import log_probs, peaked
from tests.support import ROOT, SMALL_ARPA, untimed
from torchdecode import ArgumentError, Decoder, FileError, LanguageModel

TOKENS = ["<pad>", "|", *"ABCDEGHILNOSTUVWYF"]
KENLM_BINARY = ROOT / "tests" / "language" / "lm" / "small-probing.kenlm"  # SMALL_ARPA, through KenLM's build_binary.


def spoken(text, tokens=TOKENS):
    return peaked(tokens, [token for letter in text.replace(" ", "|") for token in (letter, "<pad>")])


def doubtful():
    """Return scores that favour THE DAI a little over THE DAY."""
    scores = spoken("THE DAI")
    scores[0, -2, TOKENS.index("Y")] = -0.5
    return scores.log_softmax(dim=2)


def test_the_lm_settles_a_doubt_in_its_own_letter_case_and_other_words_are_spelled_out(small):
    decoder = Decoder.ctc(TOKENS, lm=small["lm"])
    assert Decoder.ctc(TOKENS).decode(doubtful())[0].text == "THE DAI"
    assert decoder.decode(doubtful())[0].text == "the day"
    assert decoder.decode(spoken("THE SUNNY DAY"))[0].text == "the sunny day"
    closed = Decoder.ctc(TOKENS, lm=small["lm"], unknown_cost=math.inf)
    assert set(closed.decode(spoken("THE SUNNY DAY"))[0].text.split()) <= set(SMALL_ARPA.split())


def test_words_outside_ascii(tmp_path):
    (lm := tmp_path / "lm.arpa").write_text(SMALL_ARPA.replace("day", "été").replace("big", "日本"))
    tokens = ["<pad>", "|", "É", "T", "日", "本", "Ж"]
    (result,) = Decoder.ctc(tokens, lm=lm).decode(spoken("ÉTÉ 日本 ЖЖ", tokens))
    assert result.text == "été 日本 жж"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("tokens.txt", "<pad>\n|\nA\nB\n"),
        ("tokens.txt", "<pad>\n \nA\nB\n"),
        ("tokens.txt", "B 3\nA 2\n<blk> 0\n| 1\n#0 4\n"),
        ("tokens.vocab", "<pad>\t0\n▁\t-1.5\nA\t-2\nB\t-3\n"),
        ("vocab.json", json.dumps({"A": 2, "B": 3, "|": 1, "[PAD]": 0}, indent=1)),
        ("labels.json", json.dumps(["", " ", "A", "B"])),
    ],
)
def test_token_files(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert Decoder.ctc(tmp_path / name).decode(spoken("AB BA", TOKENS[:4]))[0].text == "AB BA"


def test_raw_logits_give_the_same_result_as_log_probabilities(small):
    decoder, scores = Decoder.ctc(TOKENS, lm=small["lm"]), doubtful()
    (plain,), (shifted,) = decoder.decode(scores), decoder.decode(scores + 9 * torch.rand(1, scores.shape[1], 1))
    assert (shifted.words, shifted.score) == (plain.words, pytest.approx(plain.score, abs=1e-4))


@pytest.mark.parametrize(
    ("change", "lengths", "message"),
    [
        (lambda scores: scores[..., :-2], None, r"\(batch, frame, 20\), got \(1, 14, 18\).*20 tokens"),
        (lambda scores: scores.transpose(1, 2), None, r"got \(1, 20, 14\); the axes look swapped"),
        (lambda scores: scores[0], None, r"scores\[None\]"),
        (lambda scores: scores, [15], "length 15, but the scores have 14 frames"),
        (lambda scores: scores.index_fill(1, torch.tensor(3), math.nan), None, "recording 0 holds nan"),
        (lambda scores: scores.exp(), None, "probabilities.*pass their logs"),
        (lambda scores: scores.exp().bfloat16(), None, "probabilities.*pass their logs"),
        (lambda scores: scores.exp().numpy(), None, "probabilities.*pass their logs"),
    ],
)
def test_bad_scores_are_explained(change, lengths, message):
    with pytest.raises(ArgumentError, match=message):
        Decoder.ctc(TOKENS).decode(change(doubtful()), lengths)


def test_bad_tokens_and_lexicons_are_explained(tmp_path):
    with pytest.raises(ArgumentError, match="'a' is listed twice, at 1 and 3"):
        Decoder.ctc(["-", "a", "|", "a"])
    with pytest.raises(ArgumentError, match="the blank '<b>' is neither one of the 20 tokens"):
        Decoder.ctc(TOKENS, blank="<b>")
    with pytest.raises(ArgumentError, match=r"3 tokens and no blank among them.*name it with blank="):
        Decoder.ctc(["ε", "a", "|"]).decode(torch.zeros(1, 5, 3))
    (lexicon := tmp_path / "words.txt").write_text("a A\nzoo Z O O\n")
    with pytest.raises(FileError, match=r"words.txt.*2.*'Z'"):
        Decoder.ctc(TOKENS, lexicon=lexicon)


def test_a_kenlm_binary_scores_as_its_arpa_file_does(small):
    scores = torch.cat([spoken("WHICH SUNNY "), doubtful()], dim=1)
    (by_arpa,), (by_binary,) = (Decoder.ctc(TOKENS, lm=lm).decode(scores) for lm in (small["lm"], KENLM_BINARY))
    assert by_binary.text == by_arpa.text == "which sunny the day"
    assert by_binary.lm_score == pytest.approx(by_arpa.lm_score, abs=1e-4)
    perplexities = [LanguageModel.load(lm).perplexity("the big day").perplexity for lm in (small["lm"], KENLM_BINARY)]
    assert perplexities[1] == pytest.approx(perplexities[0], rel=1e-5)
    with pytest.raises(ArgumentError, match="tensor engine cannot ask a KenLM binary"):
        Decoder.ctc(TOKENS, lm=KENLM_BINARY, engine="tensor")


@pytest.mark.parametrize("length", [20, 150, -30])
def test_a_kenlm_binary_that_is_cut_short_is_refused(tmp_path, length):
    (path := tmp_path / "cut.bin").write_bytes(KENLM_BINARY.read_bytes()[:length])
    with pytest.raises(FileError, match=r"cut\.bin.*cut short"):
        LanguageModel.load(path)


@pytest.mark.slow
def test_a_decoder_can_be_sent_to_a_spawned_process(small):
    decoder = Decoder.ctc(TOKENS, lm=small["lm"], word_bonus=2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        (remote,) = pool.submit(decoder.decode, doubtful()).result(timeout=200)
    assert untimed(remote) == untimed(decoder.decode(doubtful())[0])


@pytest.mark.slow
def test_memory_does_not_grow_with_calls(small):
    decoder, sizes = Decoder.ctc(TOKENS, lm=small["lm"]), []
    tracemalloc.start()
    for seeds in (range(200), range(200, 1200)):
        for seed in seeds:
            decoder.decode(log_probs(seed, 20, len(TOKENS))[None], hotwords=["sunny"] * (seed % 2))
        sys._clear_type_cache()  # It is bounded, but slowly fills with the names that Numba looks up.
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000
