"""Writes an ARPA file."""

import gzip
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.progress import Progress
from torchdecode.base.storage.arrays import pack_strings
from torchdecode.base.storage.atomic import replacing
from torchdecode.language.lm.arpa.plain_lines import LINE_FEED, MINUS, POINT, SPACE, TAB, ZERO, Bytes
from torchdecode.language.lm.arrays import Order
from torchdecode.language.lm.ngram import NATS_PER_LOG10, NGram

_DIGITS = 7  # That are significant.
_MOST_DECIMALS = 15
_LARGEST = 1e15  # Anything beyond is written as infinite.
_INFINITY = tuple(b"inf")
_NUMBER_BYTES = 20  # At most, with its sign and the separator after it.


class _Spellings(NamedTuple):
    text: Bytes  # Each word, and a separator.
    first_byte: NDArray[np.int64]  # (word + 1,)


def write_arpa(path: Path, lm: NGram) -> None:
    """Write a model, gzipped if the name ends in .gz."""
    text = pack_strings(lm.words)
    spellings = _Spellings(text, np.r_[0, np.flatnonzero(text == LINE_FEED) + 1])
    word_bytes = np.diff(spellings.first_byte)
    counts = lm.counts if lm.order > 1 else [*lm.counts, 0]  # KenLM refuses a file without a section for bigrams.
    progress = Progress(f"writing {path.name}")
    written = 0
    opener: Callable[..., Any] = partial(gzip.open, compresslevel=4) if path.suffix.lower() == ".gz" else open
    with replacing(path) as scratch, opener(scratch, "wb") as file:
        file.write(b"\\data\\\n")
        file.writelines(b"ngram %d=%d\n" % pair for pair in enumerate(counts, 1))
        for length, count in enumerate(counts, 1):
            file.write(b"\n\\%d-grams:\n" % length)
            for block in lm.ngrams(length) if count else ():
                lines = np.empty(word_bytes[block.words].sum() + 2 * _NUMBER_BYTES * len(block.words), np.uint8)
                size = _format(block._replace(scores=block.scores.copy()), spellings, lines)
                file.write(lines[:size].data)
                written += len(block.words)
                progress.reach(written / sum(counts))
        file.write(b"\n\\end\\\n")


@kernel
def _format(ngrams: Order, spellings: _Spellings, lines: Bytes) -> int:
    """Return the number of bytes written."""
    place = 0
    for row in range(len(ngrams.scores)):
        place = _put_number(lines, place, ngrams.scores[row] / NATS_PER_LOG10)
        separator = TAB
        for word in ngrams.words[row]:
            place = _put(lines, place, separator)
            for byte in spellings.text[spellings.first_byte[word] : spellings.first_byte[word + 1] - 1]:
                place = _put(lines, place, byte)
            separator = SPACE
        if ngrams.backoffs[row]:
            place = _put_number(lines, _put(lines, place, TAB), ngrams.backoffs[row] / NATS_PER_LOG10)
        place = _put(lines, place, LINE_FEED)
    return place


@step
def _put(lines: Bytes, place: int, byte: int) -> int:
    lines[place] = byte
    return place + 1


@step
def _put_number(lines: Bytes, place: int, value: float) -> int:
    if value < 0:
        place = _put(lines, place, MINUS)
    size = abs(value)
    if size >= _LARGEST:
        for byte in _INFINITY:
            place = _put(lines, place, byte)
        return place

    decimals = 0
    while size < 10 ** (_DIGITS - 1) and decimals < _MOST_DECIMALS:
        size *= 10
        decimals += 1
    digits = math.floor(size + 0.5)
    while decimals and digits % 10 == 0:
        digits //= 10
        decimals -= 1
    return _put_digits(lines, place, digits, decimals)


@step
def _put_digits(lines: Bytes, place: int, digits: int, decimals: int) -> int:
    """The last so many of them come after the point."""
    count = decimals + 1
    while digits >= 10**count:
        count += 1
    end = place + count + (decimals > 0)
    for position in range(end - 1, place - 1, -1):
        if decimals and position == end - 1 - decimals:
            lines[position] = POINT
        else:
            lines[position] = ZERO + digits % 10
            digits //= 10
    return end
