import importlib.util
import math

import numpy as np
import pocketsphinx
import pytest
from hypothesis import given

from tests.problems import ngram_score, random_ngrams, to_arpa, to_ngram
from tests.support import SEEDS, require
from torchdecode import LanguageModel
from torchdecode.language.lm.arpa.read import read_arpa
from torchdecode.language.lm.arpa.write import write_arpa
from torchdecode.search.space.leaf_ngram import sort_by_leaf

WORDS = ["a", "b", "c"]
LN10 = math.log(10)


@pytest.fixture(scope="module")
def kenlm():
    require(importlib.util.find_spec("kenlm"), "the kenlm package")
    return importlib.import_module("kenlm")


def word_scores(lm, words, state=None, scorer=None):
    scorer = scorer or lm
    state, scores = scorer.start() if state is None else state, []
    for word in words:
        score, state = scorer.score(state, lm.word_ids[word])
        scores.append(score)
    return [*scores, scorer.finish(state)]


def test_check_values(en_us_lm):
    lm = en_us_lm.ngram
    assert [lm.word_ids[word] for word in ("'bout", "</s>", "<s>", "the")] == [0, 6, 7, 65038]
    assert lm.counts == [72547, 2051541, 1669625]
    expected = {"the": -1.38948, "of the": -0.69856, "one of the": -0.30579, "<s> i am": -1.48672}
    expected |= {"thank you </s>": -0.49096, "the purple zebra": -6.25579}
    for query, log10 in expected.items():
        assert word_scores(lm, query.split(), state=0)[-2] / LN10 == pytest.approx(log10, abs=1e-5)


@given(SEEDS)
def test_scores_follow_back_off_even_where_histories_are_missing(seed):
    random, order = np.random.default_rng(seed), seed % 5 + 1
    ngrams = random_ngrams(random, WORDS, order)
    lm, words = to_ngram(ngrams, order), random.choice(WORDS, 30).tolist()
    sentence = ("<s>", *words, "</s>")
    expected = [ngram_score(ngrams, sentence[:end], sentence[end]) for end in range(1, len(sentence))]
    assert word_scores(lm, words) == pytest.approx(expected, abs=1e-5)
    states, ids = random.integers(len(lm.arrays.backoff_state), size=20), random.integers(len(lm.words), size=20)
    one_by_one = [lm.score(*pair) for pair in zip(states, ids, strict=True)]
    assert np.column_stack(lm.score_many(states, ids)) == pytest.approx(np.array(one_by_one))


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_scores_equal_kenlm(kenlm, tmp_path, order):
    random = np.random.default_rng(order)
    (path := tmp_path / "lm.arpa").write_text(to_arpa(random_ngrams(random, WORDS, order, closed=True)))
    lm, peer, words = read_arpa(path), kenlm.Model(str(path)), random.choice(WORDS, 500).tolist()
    assert word_scores(lm, words) == pytest.approx([LN10 * s[0] for s in peer.full_scores(" ".join(words))], abs=1e-4)


def test_en_us_as_arpa_gives_kenlm_the_same_perplexity(kenlm, en_us_lm, corpora, tmp_path):
    en_us_lm.save(path := tmp_path / "en-us.arpa")
    sentences = [line.split(maxsplit=1)[1] for line in (corpora / "clean" / "text").read_text().splitlines()]
    peer = kenlm.Model(str(path))
    path.unlink()
    scores = [score for sentence in sentences for score in peer.full_scores(sentence.lower())]
    known = [log10 for log10, _, unknown in scores if not unknown]
    result = en_us_lm.perplexity(sentences)
    assert result.unknown_words == len(scores) - len(known) > 0
    assert result.perplexity == pytest.approx(10 ** -np.mean(known), rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_sphinx_tries_of_any_order(tmp_path, order):
    random = np.random.default_rng(order)
    (arpa := tmp_path / "lm.arpa").write_text(to_arpa(random_ngrams(random, WORDS, order, closed=True)))
    peer = pocketsphinx.NGramModel.readfile(str(arpa))
    peer.write(str(tmp_path / "lm.bin"), pocketsphinx.NGramModel.str_to_type("bin"))
    words = random.choice(WORDS, 200).tolist()
    trie = LanguageModel.load(tmp_path / "lm.bin").ngram
    assert word_scores(trie, words) == pytest.approx(word_scores(read_arpa(arpa), words), abs=1e-3)


@pytest.mark.parametrize("name", ["out.arpa", "out.arpa.gz", "out.safetensors"])
def test_saving_and_loading_keeps_every_score(tmp_path, name):
    random = np.random.default_rng(0)
    words = ["naïve", "#1", "語\u3000語"]
    (source := tmp_path / "in.arpa").write_text(to_arpa(random_ngrams(random, words, 4)), encoding="utf-8")
    (original := LanguageModel.load(source)).save(tmp_path / name)
    text = random.choice(words, 300).tolist()
    copy = LanguageModel.load(tmp_path / name)
    assert word_scores(copy.ngram, text) == pytest.approx(word_scores(original.ngram, text), abs=1e-5)


@given(SEEDS)
def test_small_blocks_change_nothing(scratch, seed):
    random = np.random.default_rng(seed)
    (text := scratch / "text").write_text("\n".join(" ".join(random.choice(WORDS, 9)) for _ in range(9)))
    (source := scratch / "in.arpa").write_text(to_arpa(random_ngrams(random, WORDS, seed % 4 + 1)))

    def products():
        lm = read_arpa(source)
        write_arpa(scratch / "out.arpa", lm)
        leaf_ngram, finishes = sort_by_leaf(lm, np.array([len(lm.words), 2, 0, 2, 1], np.int32), [-1.0])
        arrays = (*lm.arrays, *leaf_ngram, finishes, *LanguageModel.build(text, scratch / "built.arpa").ngram.arrays)
        return (scratch / "out.arpa").read_bytes(), [array.tolist() for array in arrays]

    whole = products()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("ngram.BLOCK", "arpa.read.BLOCK", "kneser_ney._WORDS_AT_ONCE"):
            patch.setattr(f"torchdecode.language.lm.{name}", 5)
        patch.setattr("torchdecode.base.files.text._BLOCK_BYTES", 50)
        assert products() == whole
