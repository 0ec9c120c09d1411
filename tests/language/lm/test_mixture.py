import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

from tests.support import SEEDS, import_peer, run
from torchdecode import ArgumentError, LanguageModel


def built(folder, name, words, order, random):
    lines = (" ".join(random.choice(words, random.integers(1, 6))) for _ in range(15))
    (text := folder / f"{name}.txt").write_text("\n".join(lines))
    return LanguageModel.build(text, folder / f"{name}.arpa", order=order)


def chance(peer, words):
    score, _, is_unknown = list(peer.full_scores(" ".join(words), bos=False, eos=False))[-1]
    return 0 if is_unknown and words[-1] != "<unk>" else 10**score


@settings(max_examples=15)
@given(SEEDS)
def test_listed_ngrams_are_interpolated_and_every_context_sums_to_one(scratch, seed):
    kenlm, random = import_peer("kenlm"), np.random.default_rng(seed)
    parts = [built(scratch, "one", [*"abc"], 3, random), built(scratch, "two", [*"bcd"], 2 + seed % 3, random)]
    mixed, shares = LanguageModel.mix(parts, scratch / "mixed.arpa", weights=[1, 3])
    assert shares == [0.25, 0.75]
    one, two, whole = (kenlm.Model(str(lm.path)) for lm in (*parts, mixed))
    for lm in parts:
        for length in range(1, lm.ngram.order + 1):
            for words in ([lm.ngram.words[word] for word in row] for row in next(lm.ngram.ngrams(length)).words):
                assert chance(whole, words) == pytest.approx(chance(one, words) / 4 + chance(two, words) * 3 / 4, 1e-4)
    for context in itertools.chain(*(itertools.product("abcd", repeat=length) for length in range(4))):
        assert sum(chance(whole, [*context, word]) for word in mixed.ngram.words) == pytest.approx(1, abs=1e-4)


def test_tuning_finds_the_likeliest_weights_across_letter_case(tmp_path):
    for name, word in (("one", "a"), ("two", "B")):
        rows = f"-99 <s>\n{math.log10(0.5)} </s>\n{math.log10(0.5)} {word}"
        (tmp_path / f"{name}.arpa").write_text(f"\\data\\\nngram 1=3\n\\1-grams:\n{rows}\n\\end\\\n")
    (tmp_path / "text").write_text("a b A\n\na strange\n")
    status, output, _ = run("lm", "mix", "one.arpa", "two.arpa", "-o", "out.arpa", "--tune", "text", cwd=tmp_path)
    assert (status, output) == (0, "0.7500 one.arpa\n0.2500 two.arpa\n")
    assert LanguageModel.load(tmp_path / "out.arpa").ngram.words == ["<s>", "</s>", "a", "b"]


@pytest.mark.parametrize(
    ("count", "given", "message"),
    [
        (1, {}, "two or more"),
        (2, {"weights": [1]}, "2 positive numbers"),
        (2, {"weights": [1, -1]}, "2 positive numbers"),
        (2, {"weights": [1, 1], "tune": "text"}, "not both"),
    ],
)
def test_bad_requests(small, tmp_path, count, given, message):
    with pytest.raises(ArgumentError, match=message):
        LanguageModel.mix([small["lm"]] * count, tmp_path / "out.arpa", **given)
