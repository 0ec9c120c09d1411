import gzip
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

from tests.support import SEEDS, import_peer
from torchdecode import ArgumentError, FileError, LanguageModel

WORDS = [*"abcde"]


@settings(max_examples=25)
@given(SEEDS)
def test_kenlm_loads_it_and_every_context_sums_to_one(scratch, seed):
    kenlm, random = import_peer("kenlm"), np.random.default_rng(seed)
    order, lines = int(random.integers(1, 6)), random.choice([1, 10, 300])
    sentences = [random.choice(WORDS, random.integers(1, 7), p=[0.5, 0.25, 0.15, 0.08, 0.02]) for _ in range(lines)]
    (text := scratch / "text.txt").write_text("\n".join(map(" ".join, sentences)))
    for cutoffs, vocabulary in (([0], None), ([0, 1, 4][:order], None), ([0, 2][:order], 2)):
        ours = LanguageModel.build(text, scratch / "lm.arpa", order=order, cutoffs=cutoffs, vocabulary=vocabulary)
        model = kenlm.Model(str(scratch / "lm.arpa"))
        words = [word for word in ours.ngram.words if word != "<s>"]
        assert len(words) - 2 <= (vocabulary or len(WORDS))
        contexts = (itertools.product(WORDS[:3] + WORDS[-1:], repeat=length) for length in range(order))
        for context, start in itertools.product(itertools.chain(*contexts), (True, False)):
            last = (list(model.full_scores(" ".join([*context, word]), bos=start, eos=False))[-1] for word in words)
            assert sum(10**score for score, _, _ in last) == pytest.approx(1, abs=1e-4)


def test_probabilities_equal_those_worked_by_hand(tmp_path):
    (text := tmp_path / "text.gz").write_bytes(gzip.compress(b"a b\n\n<s> a b </s>\nb\n"))
    lm = LanguageModel.build(text, tmp_path / "lm.arpa", order=2)
    # Too little text, so the discounts are 0.5, 1 and 1.5. Of 4 distinct bigrams, 1 ends in a, 2 in b and 1 in </s>.
    spread = (0.5 + 1 + 0.5) / 4 / 4
    a, b, end = 0.5 / 4 + spread, 1 / 4 + spread, 0.5 / 4 + spread
    expected = (1 / 3 + 1.5 / 3 * a) * (1 / 2 + 1 / 2 * b) * (1.5 / 3 + 1.5 / 3 * end)
    assert lm.perplexity(["a b"]).score == pytest.approx(math.log(expected), abs=1e-5)


def test_cutoffs_drop_just_the_rare_ngrams(tmp_path):
    (text := tmp_path / "text").write_text("a b\n" * 5 + "a c\n" * 2 + "d\n")
    lm = LanguageModel.build(text, tmp_path / "lm.safetensors", cutoffs=[0, 1, 4]).ngram
    kept = [{" ".join(lm.words[word] for word in row) for row in next(lm.ngrams(n)).words} for n in (1, 2, 3)]
    assert kept[1:] == [{"<s> a", "a b", "a c", "b </s>", "c </s>"}, {"<s> a b", "a b </s>"}]
    assert "d" in kept[0]


@pytest.mark.parametrize("content", ["", "\n \n", "<s> </s>\n"])
def test_an_empty_text_is_refused(tmp_path, content):
    (text := tmp_path / "empty.txt").write_text(content)
    with pytest.raises(FileError, match=r"empty\.txt: the text holds no words"):
        LanguageModel.build(text, tmp_path / "lm.arpa")
    assert not (tmp_path / "lm.arpa").exists()


@pytest.mark.parametrize("recipe", [{"order": 0}, {"cutoffs": [0, 2, 1]}, {"cutoffs": [0] * 4}, {"vocabulary": 0}])
def test_a_recipe_that_cannot_work_is_refused(tmp_path, recipe):
    with pytest.raises(ArgumentError, match=next(iter(recipe))):
        LanguageModel.build(tmp_path / "text", tmp_path / "lm.arpa", **recipe)
