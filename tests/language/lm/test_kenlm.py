"""KenLM's binaries, against KenLM itself."""

import contextlib
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

from tests.ctc_problems import log_probs
from tests.language.lm.test_ngram import word_scores
from tests.support import SEEDS, damaged, import_peer
from torchdecode import Decoder, FileError, LanguageModel
from torchdecode.language.lm.kenlm.file import KenLmFile
from torchdecode.language.lm.kenlm.probing import ProbingLm
from torchdecode.language.lm.kenlm.trie import read_kenlm_trie
from torchdecode.search.core import probing_histories
from torchdecode.search.core.histories import OutsideHistories, histories_for

FOLDER = Path(__file__).with_name("kenlm")
ARPA = FOLDER / "lm.arpa.gz"
KINDS = ["probing", "rest-probing", "trie", "array-trie", "quantised-trie", "quantised-array-trie"]
TOKENS = [*"-abc|"]
UNPRUNED = {"beam": math.inf, "token_beam": math.inf, "max_hypotheses": math.inf}


def likely_text(random, count):
    """Chains of the 4-grams, with strange words between them."""
    lm = LanguageModel.load(ARPA).ngram
    rows = next(lm.ngrams(4)).words
    chosen = (lm.words[word] for row in random.choice(rows, count) for word in [*row, random.integers(len(lm.words))])
    return [word for word in chosen if word not in ("<s>", "</s>")]


@pytest.mark.parametrize("kind", KINDS)
def test_every_score_is_kenlms(kind, monkeypatch):
    peer = import_peer("kenlm").Model(str(FOLDER / f"{kind}.bin"))
    monkeypatch.setitem(sys.modules, "kenlm", None)
    lm = LanguageModel.load(FOLDER / f"{kind}.bin")
    words = likely_text(np.random.default_rng(0), 300)
    theirs = list(peer.full_scores(" ".join(words)))
    assert {length for _, length, _ in theirs} == {1, 2, 3, 4}
    ours = word_scores(lm.ngram, words, scorer=lm.outside)
    assert ours == pytest.approx([math.log(10) * score for score, _, _ in theirs], abs=1e-4)


def test_the_kernel_equals_its_twin_while_its_table_grows(monkeypatch):
    monkeypatch.setattr(probing_histories, "_HISTORIES", 4)
    space = Decoder.ctc(TOKENS, lm=FOLDER / "probing.bin").space
    kernel, twin = histories_for(space), OutsideHistories(space, space.outside_lm)
    leaves = [max(space.lm_leaf(word), 0) for word in likely_text(np.random.default_rng(1), 300)]
    pairs = [(kernel.start, twin.start)]
    for leaf in leaves:
        (score, own), (expected, their) = kernel.score(pairs[-1][0], leaf), twin.score(pairs[-1][1], leaf)
        assert score == pytest.approx(expected, abs=1e-4)
        pairs.append((own, their))
    own, their = np.array(pairs).T
    assert len(set(own)) == len(set(their)) == len(set(pairs)) > 100
    assert kernel.finish(own) == pytest.approx(twin.finish(their), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("search", ["beam", "two-pass", "top-n"])
@pytest.mark.parametrize("kind", ["probing", "array-trie"])
@settings(max_examples=5)
@given(SEEDS)
def test_a_search_finds_what_it_does_with_the_arpa_file(kind, search, seed):
    scores = log_probs(seed, 12, len(TOKENS))[None]
    (expected,) = Decoder.ctc(TOKENS, lm=ARPA, **UNPRUNED).decode(scores)
    (found,) = Decoder.ctc(TOKENS, lm=FOLDER / f"{kind}.bin", search=search, **UNPRUNED).decode(scores)
    assert (found.text, found.lm_score) == (expected.text, pytest.approx(expected.lm_score, abs=1e-3))


def test_a_trie_can_be_converted_and_hashes_cannot(tmp_path):
    LanguageModel.load(FOLDER / "trie.bin").save(tmp_path / "lm.arpa")
    text = [" ".join(likely_text(np.random.default_rng(2), 50))]
    expected = LanguageModel.load(ARPA).perplexity(text).score
    assert LanguageModel.load(tmp_path / "lm.arpa").perplexity(text).score == pytest.approx(expected)
    with pytest.raises(FileError, match="holds only hashes"):
        LanguageModel.load(FOLDER / "probing.bin").save(tmp_path / "lm.arpa")


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS)
def test_damage_gives_a_model_or_our_error(scratch, kind, seed):
    (path := scratch / "damaged").write_bytes(
        damaged((FOLDER / f"{kind}.bin").read_bytes(), seed, [150, None][seed % 2])
    )
    with contextlib.suppress(FileError), np.errstate(all="ignore"):
        if "probing" in kind:
            lm = ProbingLm(KenLmFile(path))
            assert lm.unigrams.perplexity(["a b ab"], lm).words == 3
        else:
            assert read_kenlm_trie(KenLmFile(path)).perplexity(["a b ab"]).words == 3
