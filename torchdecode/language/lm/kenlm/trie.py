"""KenLM's trie, with or without quantised scores and compressed links."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.language.lm.backward_trie import (
    Numbers,
    Packed,
    Records,
    no_backoffs,
    read_backward_trie,
    unigram_records,
)
from torchdecode.language.lm.kenlm.file import ARRAY_TRIE, QUANTISED_ARRAY_TRIE, QUANTISED_TRIE, KenLmFile
from torchdecode.language.lm.ngram import NATS_PER_LOG10, NGram

_UNIGRAM = np.dtype([("score", "<f4"), ("backoff", "<f4"), ("link", "<u8")])
_QUANTISATION_VERSION = 2
_MOST_INDEX_BITS = 25
_SCORE_BITS = 31  # Without the sign.
_BACKOFF_BITS = 32
_WORD, _LINK = 0, 3  # A record's fields. Its two values lie between them.


class _Tables(NamedTuple):
    """One level's quantised values."""

    scores: NDArray[np.float32]
    backoffs: NDArray[np.float32]


def read_kenlm_trie(file: KenLmFile) -> NGram:
    order = len(file.counts)
    word_count = 1 + int(file.take(1 + file.counts[0], "<u8")[0])  # The hashes of the words follow; <unk> has none.
    is_quantised = file.kind in (QUANTISED_TRIE, QUANTISED_ARRAY_TRIE)
    tables = _take_tables(file) if is_quantised else [None] * (order - 1)
    levels = [unigram_records(file.take(file.counts[0] + 2, _UNIGRAM), word_count)]
    levels += [_take_level(file, length, own) for length, own in enumerate(tables, 2)]
    return read_backward_trie(file.path, file.take_words(word_count), levels, NATS_PER_LOG10)


def _take_tables(file: KenLmFile) -> list[_Tables]:
    version, score_bits, backoff_bits = file.take(8)[:3].tolist()
    file.require(version == _QUANTISATION_VERSION, "it is from another version of KenLM; build it again")
    file.require(max(score_bits, backoff_bits) <= _MOST_INDEX_BITS, "damaged: its quantisation makes no sense")
    middles = [_Tables(file.take(1 << score_bits, "<f4"), file.take(1 << backoff_bits, "<f4")) for _ in file.counts[2:]]
    return [*middles, _Tables(file.take(1 << score_bits, "<f4"), np.zeros(1, np.float32))]


def _take_level(file: KenLmFile, length: int, tables: _Tables | None) -> Records:
    count = file.counts[length - 1]
    is_last = length == len(file.counts)
    link_bits, first_rows = (
        (0, np.zeros(1, np.int64)) if is_last else _take_link_table(file, count, file.counts[length])
    )
    if tables:
        value_bits = len(tables.backoffs).bit_length() - 1, len(tables.scores).bit_length() - 1
    else:
        value_bits = _SCORE_BITS, 0 if is_last else _BACKOFF_BITS
    widths = (file.counts[0].bit_length(), *value_bits, link_bits)
    packed = Packed(file.take(Packed.size(count, widths)), widths)

    def links(rows: Numbers) -> Numbers:
        return (first_rows.searchsorted(rows, "right") - 1) << link_bits | packed.field(_LINK, rows)

    def scores(rows: Numbers) -> Numbers:
        return tables.scores[packed.field(2, rows)] if tables else -_as_floats(packed.field(1, rows))

    def backoffs(rows: Numbers) -> Numbers:
        return tables.backoffs[packed.field(1, rows)] if tables else _as_floats(packed.field(2, rows))

    return Records(count, partial(packed.field, _WORD), scores, no_backoffs if is_last else backoffs, links)


def _take_link_table(file: KenLmFile, count: int, children: int) -> tuple[int, NDArray[np.int64]]:
    """Return the bits of a link that its record holds, and the first row for each value of the higher ones."""
    bits = children.bit_length()
    if file.kind not in (ARRAY_TRIE, QUANTISED_ARRAY_TRIE):
        return bits, np.zeros(1, np.int64)
    first = file.place
    _, most_removed = file.take(2).tolist()
    # The file does not say how many were removed: as many as made it smallest.
    choices = range(min(bits, most_removed) + 1)
    removed = min(choices, key=lambda own: 64 * (children >> bits - own) - (count + 1) * own)
    file.place = first + -first % 8 + 8
    first_rows = file.take((children >> bits - removed) + 1, "<i8")
    file.place = first + 8 + first_rows.nbytes + 7
    return bits - removed, first_rows


def _as_floats(bits: NDArray[np.int64]) -> NDArray[np.float32]:
    return bits.astype(np.uint32).view(np.float32)
