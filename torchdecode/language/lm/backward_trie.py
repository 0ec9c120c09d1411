"""What the binary tries of KenLM and Sphinx share: bit-packed records, whose children add an earlier word."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import FileError
from torchdecode.base.progress import Progress
from torchdecode.language.lm.arrays import BLOCK, Order
from torchdecode.language.lm.assembly import RepeatedNGram, assemble
from torchdecode.language.lm.ngram import NGram

Numbers = NDArray[Any]


class Records(NamedTuple):
    """One level's, as functions of row numbers."""

    room: int  # How many there may be. One more closes the links.
    words: Callable[[Numbers], Numbers]
    scores: Callable[[Numbers], Numbers]
    backoffs: Callable[[Numbers], Numbers]
    links: Callable[[Numbers], Numbers]  # To the first child in the next level.


class Packed(NamedTuple):
    content: Any  # Bytes, with 8 to spare at the end.
    widths: Sequence[int]  # Of a record's fields, in bits.

    @staticmethod
    def size(records: int, widths: Sequence[int]) -> int:
        return ((records + 1) * sum(widths) + 7) // 8 + 8

    def field(self, number: int, rows: Numbers) -> NDArray[np.int64]:
        at_every_byte = np.ndarray(len(self.content) - 7, "<i8", self.content, strides=(1,))
        positions = rows.astype(np.int64) * sum(self.widths) + sum(self.widths[:number])
        return np.asarray(at_every_byte[positions >> 3] >> (positions & 7) & (1 << self.widths[number]) - 1)


def unigram_records(unigrams: NDArray[np.void], count: int) -> Records:
    """unigrams: with the fields score, backoff and link."""
    scores, backoffs, links = (unigrams[name].__getitem__ for name in ("score", "backoff", "link"))
    return Records(count, np.asarray, scores, backoffs, links)


def read_backward_trie(path: Path, words: Sequence[str], levels: Sequence[Records], nats: float) -> NGram:
    """nats: in one unit of its scores."""
    links: list[Numbers] = []  # Of each level that is done.
    progress = Progress(f"reading {path.name}")

    def require(condition: Any, cause: str) -> None:
        if not condition:
            raise FileError(path, f"damaged: {cause}")

    def ngrams_at(rows: Numbers, length: int) -> Order:
        level = levels[length - 1]
        scores, backoffs = (np.float32(nats) * values(rows) for values in (level.scores, level.backoffs))
        require((scores < np.inf).all() and (backoffs < np.inf).all(), "a score is not a number")
        columns = [level.words(rows)]
        for shorter in reversed(range(length - 1)):
            rows = links[shorter].searchsorted(rows.astype(np.int32), "right") - 1
            columns.append(levels[shorter].words(rows))
        require((columns[0] < len(words)).all(), f"a {length}-gram has an unknown word")
        return Order(np.stack(columns, axis=1, dtype=np.int32), scores, backoffs)

    def blocks(length: int) -> Iterator[Order]:
        # A header may count more records than exist: the closing link of the level before has the true number.
        count = int(links[-1][-1]) if links else len(words)
        for rows in _in_blocks(count):
            yield ngrams_at(rows, length)
            progress.reach((length - 1 + rows[0] / count) / len(levels))
        if length < len(levels):
            own = np.concatenate([levels[length - 1].links(rows) for rows in _in_blocks(count + 1)])
            is_sound = own[0] == 0 and (own[:-1] <= own[1:]).all() and own[-1] <= levels[length].room
            require(is_sound, f"the links to the {length + 1}-grams are out of order")
            links.append(own.astype(np.int32))

    try:
        return assemble(words, map(blocks, range(1, len(levels) + 1)))
    except RepeatedNGram as repeat:
        raise FileError(path, f"damaged: a {repeat.length}-gram is stored twice") from None


def no_backoffs(rows: Numbers) -> NDArray[np.float32]:
    return np.zeros(len(rows), np.float32)


def _in_blocks(count: int) -> Iterator[NDArray[np.int64]]:
    return (np.arange(first, min(first + BLOCK, count)) for first in range(0, count, BLOCK))
