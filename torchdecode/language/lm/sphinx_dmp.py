"""Sphinx's older binary language model (.DMP), of up to three words and 65,536 different ones.

Each n-gram points at the first of those that continue it. Above the unigrams, scores are places in tables.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import FileError
from torchdecode.base.files.binary import BinaryReader
from torchdecode.language.lm.arrays import Order
from torchdecode.language.lm.assembly import RepeatedNGram, assemble
from torchdecode.language.lm.ngram import NGram
from torchdecode.language.lm.sphinx_trie import read_words

MAGIC = b"Darpa Trigram LM\0"  # After its length, which shows the byte order.

_UNIGRAM = np.dtype([("unused", "i4"), ("score", "f4"), ("backoff", "f4"), ("link", "i4")])
_BIGRAM = np.dtype([("word", "u2"), ("score", "u2"), ("backoff", "u2"), ("link", "u2")])
_TRIGRAM = np.dtype([("word", "u2"), ("score", "u2")])
_SEGMENT_BITS = 9  # The links of so many bigrams count from one base.


def read_dmp(path: Path) -> NGram:
    file = BinaryReader(path)
    word_count, bigram_count, trigram_count = _read_header(file)
    unigrams = file.array(_UNIGRAM, word_count + 1, "1-grams")  # These two lists end with one that only has a link.
    words = np.arange(word_count, dtype=np.int32)[:, None]
    orders = [Order(words, _in_nats(file, unigrams["score"][:-1]), _in_nats(file, unigrams["backoff"][:-1]))]
    if bigram_count or trigram_count:
        bigrams = file.array(_BIGRAM, bigram_count + 1, "2-grams")
        trigrams = file.array(_TRIGRAM, trigram_count, "3-grams")
        pairs = _continued(file, words, unigrams["link"], bigrams["word"][:-1], word_count)
        scores = _from_table(file, bigrams["score"][:-1])
        backoffs = _from_table(file, bigrams["backoff"][:-1]) if trigram_count else np.zeros_like(scores)
        orders.append(Order(pairs, scores, backoffs))
    if trigram_count:
        scores = _from_table(file, trigrams["score"])
        bases = _look_up(file, np.int32, np.arange(len(bigrams)) >> _SEGMENT_BITS)
        triples = _continued(file, pairs, bases.astype(np.int64) + bigrams["link"], trigrams["word"], word_count)
        orders.append(Order(triples, scores, np.zeros_like(scores)))
    try:
        return assemble(read_words(file, word_count), orders)
    except RepeatedNGram as repeat:
        raise FileError(path, f"damaged: it lists a {repeat.length}-gram twice") from None


def _read_header(file: BinaryReader) -> list[int]:
    """Return the numbers of n-grams."""
    file.big_endian = file.integer("header") != len(MAGIC)
    file.require(file.bytes(len(MAGIC), "header") == MAGIC, "not a Sphinx DMP file")
    file.bytes(file.integer("header"), "name of its source")
    words = file.integer("header")
    if words <= 0:  # Then it was a version, which a time stamp and a description follow.
        file.integer("header")
        while size := file.integer("description"):
            file.bytes(size, "description")
        words = file.integer("n-gram counts")
    counts = [words, *file.integers(2, "n-gram counts")]
    file.require(words > 0 and min(counts) >= 0, "damaged: it has no words, or a negative count")
    return counts


def _continued(
    file: BinaryReader, histories: NDArray[np.int32], links: NDArray[Any], words: NDArray[Any], word_count: int
) -> NDArray[np.int32]:
    """Return (n-gram, position): each word after its history."""
    counts = np.diff(np.append(links[:-1].astype(np.int64), len(words)))
    file.require(links[0] == 0 and (counts >= 0).all() and counts.sum() == len(words), "damaged: its links are wrong")
    file.require((words < word_count).all(), "damaged: an n-gram has a word that is not listed")
    return np.column_stack([histories.repeat(counts, axis=0), words]).astype(np.int32)


def _from_table(file: BinaryReader, places: NDArray[Any]) -> NDArray[np.float32]:
    return _in_nats(file, _look_up(file, np.float32, places))


def _look_up(file: BinaryReader, kind: type[np.generic], places: NDArray[Any]) -> NDArray[Any]:
    table = file.array(kind, file.integer("table"), "table")
    file.require((places < len(table)).all(), "damaged: an n-gram points beyond a table")
    return np.asarray(table[places])


def _in_nats(file: BinaryReader, logs: NDArray[Any]) -> NDArray[np.float32]:
    with np.errstate(over="ignore", invalid="ignore"):
        nats = logs.astype(np.float32) * np.float32(math.log(10))
    file.require((nats < math.inf).all(), "damaged: a score is not a number")
    return nats
