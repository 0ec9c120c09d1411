"""Binary language models, whole and broken."""

import contextlib

import pytest
import safetensors.numpy
from hypothesis import given

from tests.support import ROOT, SEEDS, damaged, overwrite
from torchdecode import FileError, LanguageModel
from torchdecode.base.storage.arrays import save_arrays
from torchdecode.language.lm import mapped_ngram
from torchdecode.language.lm.sphinx_trie import read_trie


@pytest.mark.parametrize("offset", [20, 24, 28])
def test_a_trie_that_claims_too_much_is_refused(sphinx_data, tmp_path, offset):
    (path := tmp_path / "lm.bin").write_bytes(
        overwrite((sphinx_data / "turtle.lm.bin").read_bytes(), offset, 2**31 - 1)
    )
    with pytest.raises(FileError, match=r"lm\.bin: cut short or damaged: \d+ bytes are claimed"):
        LanguageModel.load(path)


@given(seed=SEEDS)
def test_damage_to_a_trie_gives_a_model_or_our_error(sphinx_data, tmp_path_factory, seed):
    data = (sphinx_data / "turtle.lm.bin").read_bytes()
    tables_end = 36 + 3 * 4 * 65536
    data = damaged(data, seed, 36) if seed % 3 == 0 else data[:tables_end] + damaged(data[tables_end:], seed)
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data)
    with contextlib.suppress(FileError):
        assert read_trie(path).perplexity(["go forward"]).words == 2


def test_a_version_1_mapped_lm_still_opens(small):
    text = ["which was the day", "i have been"]
    stored = LanguageModel.load(ROOT / "tests" / "language" / "lm" / "small-v1.safetensors")
    assert stored.perplexity(text) == LanguageModel.load(small["lm"]).perplexity(text)


def test_broken_mapped_lms_are_refused(small, tmp_path):
    lm, path = LanguageModel.load(small["lm"]), tmp_path / "lm.safetensors"
    lm.save(path)
    data, arrays = path.read_bytes(), mapped_ngram.to_arrays(lm.ngram)
    wild = arrays | {"entry_next": arrays["entry_next"] + 1000}
    for spoil, message in [
        (lambda: path.write_bytes(data[:-9]), "not a whole safetensors file"),
        (lambda: path.write_bytes(data[:-1] + b"?"), "checksum"),
        (lambda: safetensors.numpy.save_file(dict(arrays), path), "not a torchdecode n-gram file"),
        (lambda: save_arrays(path, arrays, "torchdecode n-gram", 2), "format version 2"),
        (lambda: save_arrays(path, wild, "torchdecode n-gram", 1), "do not agree"),
    ]:
        spoil()
        with pytest.raises(FileError, match=f"lm.safetensors: .*{message}"):
            LanguageModel.load(path)
