"""The Sphinx binary trie language model (.lm.bin).

The trie runs backwards: a record's children add an earlier word. Above the unigrams, records are bit-packed, and
hold their scores as indices into tables of 65,536 values.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import FileError
from torchdecode.base.files.binary import NATS_PER_STEP, BinaryReader
from torchdecode.language.lm.assembly import RepeatedNGram, assemble
from torchdecode.language.lm.ngram import NGram, Order

MAGIC = b"Trie Language Model"

_INDEX_BITS = 16
_UNIGRAM = np.dtype([("score", "f4"), ("backoff", "f4"), ("first_child", "u4")])


def read_trie(path: Path) -> NGram:
    file = BinaryReader(path)
    file.require(file.bytes(len(MAGIC), "header") == MAGIC, "not a Sphinx trie language model")
    order = file.bytes(1, "header")[0]
    counts = [int(count) for count in file.array(np.uint32, order, "n-gram counts")]
    file.require(order > 0 and counts[0] > 0, "the model has no words")
    if order > 1:
        file.integer("quantisation marker")
    tables = [file.array(np.float32, 1 << _INDEX_BITS, "score tables") for _ in range(2 * order - 3)]
    unigrams = file.array(_UNIGRAM, counts[0] + 1, "1-grams")
    layouts = [_field_widths(counts, length) for length in range(2, order + 1)]
    sections = [
        file.bytes(((counts[length - 1] + 1) * sum(widths) + 7) // 8 + 8, f"{length}-grams")
        for length, widths in enumerate(layouts, 2)
    ]
    spellings = _read_words(file, counts[0])

    words = np.arange(counts[0], dtype=np.int32)[:, None]
    orders = [_order(file, words, unigrams["score"][:-1], unigrams["backoff"][:-1])]
    first_child = unigrams["first_child"].astype(np.int64)
    for length, (widths, packed) in enumerate(zip(layouts, sections, strict=True), 2):
        # The header may count more records than exist: the closing record of the order below has the true number.
        children = np.diff(first_child)
        count = int(first_child[-1])
        linked = first_child[0] == 0 and (children >= 0).all() and count <= counts[length - 1]
        file.require(linked, f"damaged: the links to the {length}-grams are out of order")

        earlier_word, *fields = _unpack(packed, count + 1, widths)
        file.require((earlier_word[:-1] < counts[0]).all(), f"damaged: a {length}-gram has an unknown word")
        words = np.column_stack([earlier_word[:-1].astype(np.int32), np.repeat(words, children, axis=0)])
        if length < order:
            backoff_index, score_index, first_child = fields
            backoffs = tables[2 * length - 3][backoff_index[:-1]]
        else:
            score_index = fields[0]
            backoffs = np.zeros(count, np.float32)
        orders.append(_order(file, words, tables[2 * length - 4][score_index[:-1]], backoffs))

    try:
        return assemble(spellings, orders)
    except RepeatedNGram as repeat:
        raise FileError(path, f"damaged: a {repeat.length}-gram is stored twice") from None


def _field_widths(counts: list[int], length: int) -> list[int]:
    """A record holds a word, a back-off index, a score index and a link; in the last order, a word and a score."""
    word = counts[0].bit_length()
    return (
        [word, _INDEX_BITS] if length == len(counts) else [word, _INDEX_BITS, _INDEX_BITS, counts[length].bit_length()]
    )


def _order(
    file: BinaryReader, words: NDArray[np.int32], scores: NDArray[np.float32], backoffs: NDArray[np.float32]
) -> Order:
    file.require((scores < np.inf).all() and (backoffs < np.inf).all(), "damaged: a score is not a number")
    return Order(words, scores * np.float32(NATS_PER_STEP), backoffs * np.float32(NATS_PER_STEP))


def _unpack(packed: bytes, count: int, widths: list[int]) -> list[NDArray[np.int64]]:
    """Return each field of `count` bit-packed records."""
    at_every_byte = np.ndarray(len(packed) - 7, "<i8", packed, strides=(1,))
    positions = np.arange(count, dtype=np.int64) * sum(widths)
    fields = []
    for width in widths:
        fields.append(at_every_byte[positions >> 3] >> (positions & 7) & (1 << width) - 1)
        positions += width
    return fields


def _read_words(file: BinaryReader, count: int) -> list[str]:
    data = file.bytes(file.integer("word list"), "word list")
    try:
        words = data.decode().split("\0")[:-1]
    except UnicodeDecodeError:
        raise FileError(file.path, "its words are not UTF-8") from None
    file.require(len(words) == count, f"damaged: the header promises {count} words, but there are {len(words)}")
    file.require(all(words) and b"\n" not in data, "damaged: a word is empty or holds a line break")
    return words
