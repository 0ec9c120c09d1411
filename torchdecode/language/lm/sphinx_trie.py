"""The Sphinx binary trie language model (.lm.bin).

Above the unigrams, records hold their scores as indices into tables of 65,536 values.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import FileError
from torchdecode.base.files.binary import NATS_PER_STEP, BinaryReader
from torchdecode.language.lm.backward_trie import Packed, Records, no_backoffs, read_backward_trie, unigram_records
from torchdecode.language.lm.ngram import NGram

MAGIC = b"Trie Language Model"

_INDEX_BITS = 16
_UNIGRAM = np.dtype([("score", "f4"), ("backoff", "f4"), ("link", "u4")])
_WORD, _BACKOFF, _SCORE, _LINK = range(4)  # A record's fields.


def read_trie(path: Path) -> NGram:
    file = BinaryReader(path)
    file.require(file.bytes(len(MAGIC), "header") == MAGIC, "not a Sphinx trie language model")
    order = file.bytes(1, "header")[0]
    counts = [int(count) for count in file.array(np.uint32, order, "n-gram counts")]
    file.require(order > 0 and counts[0] > 0, "the model has no words")
    if order > 1:
        file.integer("quantisation marker")
    tables = [file.array(np.float32, 1 << _INDEX_BITS, "score tables") for _ in range(2 * order - 3)]
    levels = [unigram_records(file.array(_UNIGRAM, counts[0] + 1, "1-grams"), counts[0])]
    levels += [_read_level(file, counts, length, tables[2 * length - 4 :]) for length in range(2, order + 1)]
    return read_backward_trie(path, read_words(file, counts[0]), levels, NATS_PER_STEP)


def _read_level(file: BinaryReader, counts: list[int], length: int, tables: Sequence[NDArray[np.float32]]) -> Records:
    """tables: of its scores, and then of its back-off weights, which the last level lacks."""
    count = counts[length - 1]
    is_last = length == len(counts)
    backoff_bits, link_bits = (0, 0) if is_last else (_INDEX_BITS, counts[length].bit_length())
    widths = (counts[0].bit_length(), backoff_bits, _INDEX_BITS, link_bits)
    packed = Packed(file.bytes(Packed.size(count, widths), f"{length}-grams"), widths)
    return Records(
        room=count,
        words=partial(packed.field, _WORD),
        scores=lambda rows: tables[0][packed.field(_SCORE, rows)],
        backoffs=no_backoffs if is_last else lambda rows: tables[1][packed.field(_BACKOFF, rows)],
        links=partial(packed.field, _LINK),
    )


def read_words(file: BinaryReader, count: int) -> list[str]:
    data = file.bytes(file.integer("word list"), "word list")
    try:
        words = data.decode().split("\0")[:-1]
    except UnicodeDecodeError:
        raise FileError(file.path, "its words are not UTF-8") from None
    file.require(len(words) == count, f"damaged: the header promises {count} words, but there are {len(words)}")
    file.require(all(words) and b"\n" not in data, "damaged: a word is empty or holds a line break")
    return words
