"""KenLM's probing hash tables. An n-gram's key is a hash of its words, from the last to the first."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.language.lm.kenlm.file import REST_PROBING, KenLmFile
from torchdecode.language.lm.ngram import NATS_PER_LOG10, SENTENCE_END, SENTENCE_START, NGram
from torchdecode.language.lm.outside import NO_WORD

_KEY_FACTOR = 8978948897894561157
_WORD_FACTOR = 17894857484156487943
_KEY_CELLS = 2  # A cell is 4 bytes. A bucket's key is followed by its score, and then by its back-off weight.
_VOCABULARY_CELLS = 3  # In a bucket of the words' own table.
_ABSENT = 0  # As a cell.
_TABLE = np.dtype([("first", "u8"), ("buckets", "u8"), ("cells", "u8")])

History = tuple[tuple[int, float], ...]  # Latest word first, each with the back-off weight of the n-gram from there on.


class Tables(NamedTuple):
    """The file, and where each length of n-gram lies in it. Unigrams have no keys, and are in the order of their ids.

    Two signs are flags. A score's is set if no n-gram adds an earlier word to it, and a back-off weight is -0 if none
    adds a later one.
    """

    integers: NDArray[np.uint32]
    floats: NDArray[np.float32]
    levels: NDArray[np.void]


class ProbingLm:
    """An `OutsideLm`, and the plain twin of `advance`. `unigrams` numbers its words."""

    def __init__(self, file: KenLmFile) -> None:
        file.require(1 <= file.multiplier < math.inf, "damaged: its header makes no sense")
        _, word_count = file.take(2, "<u4").tolist()
        file.take(_bucket_count(file, file.counts[0]) * _VOCABULARY_CELLS, "<u4")
        value_cells = 3 if file.kind == REST_PROBING else 2
        levels = []
        for length, count in enumerate(file.counts, 1):
            buckets = count + 1 if length == 1 else _bucket_count(file, count)
            cells = _KEY_CELLS * (length > 1) + (1 if length == len(file.counts) else value_cells)
            levels.append((file.place // 4, buckets, cells))
            file.take(buckets * cells, "<u4")
        content = file.content[: file.place]
        self.tables = Tables(content.view("<u4"), content.view("<f4"), np.array(levels, _TABLE))
        self._levels = levels

        words = file.take_words(word_count)
        scores = -np.abs(self.tables.floats[levels[0][0] :: value_cells][:word_count]) * np.float32(NATS_PER_LOG10)
        file.require(not np.isnan(scores).any(), "damaged: a score is not a number")
        self.unigrams = NGram.of_unigrams(words, scores.tolist())
        self.start_word, self.end_word = (
            words.index(one) if one in words else 0 for one in (SENTENCE_START, SENTENCE_END)
        )

    def start(self) -> History:
        return self.score((), self.start_word)[1]

    def score(self, state: History, word: int) -> tuple[float, History]:
        if word == NO_WORD:
            return NATS_PER_LOG10 * sum(backoff for _, backoff in state), ()
        floats = self.tables.floats
        first, _, cells = self._levels[0]
        found = [first + word * cells]
        key = word
        for length, (earlier, _) in enumerate(state, 2):
            key = (key * _KEY_FACTOR ^ (earlier + 1) * _WORD_FACTOR) % 2**64
            if (cell := self._find(length, key)) == _ABSENT:
                break
            found.append(cell)
        score = -abs(floats.item(found[-1])) + sum(backoff for _, backoff in state[len(found) - 1 :])

        backoffs = [floats.item(cell + 1) for cell in found[: len(self._levels) - 1]]
        while len(backoffs) > 1 and not _leads_on(backoffs[-1]):
            backoffs.pop()
        return NATS_PER_LOG10 * score, tuple(zip([word, *(earlier for earlier, _ in state)], backoffs, strict=False))

    def finish(self, state: History) -> float:
        return self.score(state, self.end_word)[0]

    def _find(self, length: int, key: int) -> int:
        first, buckets, cells = self._levels[length - 1]
        for tried in range(buckets):
            cell = first + (key + tried) % buckets * cells
            own = self.tables.integers.item(cell) | self.tables.integers.item(cell + 1) << 32
            if own in (key, 0):
                return cell + _KEY_CELLS if own else _ABSENT
        return _ABSENT


def _bucket_count(file: KenLmFile, count: int) -> int:
    with np.errstate(over="ignore"):
        return max(count + 1, int(min(float(np.float32(file.multiplier) * np.float32(count)), 2.0**62)))


def _leads_on(backoff: float) -> bool:
    return backoff != 0 or math.copysign(1, backoff) > 0


@step
def advance(tables: Tables, history: Any, word: int, following: Any) -> float:
    """Return log10 P(word | history), and fill in the history that follows. Both are records of `history_type`.

    The last word is always kept, or hypotheses that have just said different words would merge.
    """
    order = len(tables.levels)
    key = index(word)
    cell = tables.levels[0]["first"] + key * tables.levels[0]["cells"]
    following["words"][0] = word
    following["backoffs"][0] = tables.floats[cell + index(1)]
    following["length"] = 1
    following["key"] = key + index(1)
    matched = 0  # Words of the history.
    while matched < history["length"] and math.copysign(1, tables.floats[cell]) > 0:
        earlier = history["words"][matched]
        key = key * index(_KEY_FACTOR) ^ index(earlier + 1) * index(_WORD_FACTOR)
        longer = _find_cell(tables, tables.levels[matched + 1], key)
        if longer == _ABSENT:
            break
        cell = longer
        matched += 1
        if matched < order - 1:
            backoff = tables.floats[cell + index(1)]
            following["words"][matched] = earlier
            following["backoffs"][matched] = backoff
            if backoff != 0 or math.copysign(1, backoff) > 0:
                following["length"] = matched + 1
                following["key"] = key
    return float(backed_off(history, matched) - abs(tables.floats[cell]))


@step
def backed_off(history: Any, matched: int) -> float:
    """Return the log10 weight of backing off to so many of a history's words."""
    weight = 0.0
    for length in range(matched, history["length"]):
        weight += history["backoffs"][length]
    return weight


@step
def _find_cell(tables: Tables, table: Any, key: Any) -> Any:
    """Return the cell of an n-gram's score."""
    bucket = key % table["buckets"]
    for _ in range(table["buckets"]):  # Only a damaged table is full.
        cell = table["first"] + bucket * table["cells"]
        own = index(tables.integers[cell]) | index(tables.integers[cell + index(1)]) << index(32)
        if own == key:
            return cell + index(_KEY_CELLS)
        if own == 0:
            break
        bucket = bucket + index(1) if bucket + index(1) < table["buckets"] else index(0)
    return index(_ABSENT)


def history_type(order: int) -> np.dtype[np.void]:
    """The empty history is all zeros. Orders share a type where they can, since each type compiles anew."""
    size = max(order - 1, 5)
    return np.dtype([("key", "u8"), ("length", "i4"), ("words", "i4", size), ("backoffs", "f4", size)], align=True)
