"""From n-grams that come in any order, some at a time, to the arrays of an NGram.

They are first sorted into a trie, a length at a time. That takes about twice the memory of the result.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import with_room
from torchdecode.base.kernels.jit import kernel
from torchdecode.language.lm.arrays import EMPTY_HISTORY, NGramArrays, Order, find_entry, first_not_below
from torchdecode.language.lm.ngram import MARKERS, NGram

_NO_STATE = -1
_WORD_BITS = 32  # A key is the row of an n-gram's history, and then its last word.


class RepeatedNGram(Exception):
    """Row `row` of the n-grams of `length` words repeats an earlier one, with other values."""

    def __init__(self, length: int, row: int) -> None:
        super().__init__(length, row)
        self.length = length
        self.row = row


@dataclass
class _Level:
    """The n-grams of one length, sorted by history and then by word."""

    first_row: NDArray[np.int32]  # (history + 1,) for each row of the level before
    words: NDArray[np.int32]
    scores: NDArray[np.float32]
    backoffs: NDArray[np.float32]


def assemble(words: Sequence[str], orders: Iterable[Order | Iterable[Order]]) -> NGram:
    """Build a model from the n-grams of each length from 1, whole or in blocks."""
    assembler = Assembler()
    for order in orders:
        assembler.add([order] if isinstance(order, Order) else order)
    return assembler.finish(words)


class Assembler:
    """Takes the n-grams of each length in turn. The unigrams must list every word."""

    def __init__(self) -> None:
        self._levels: list[_Level] = []

    def add(self, blocks: Iterable[Order]) -> None:
        columns: list[NDArray[Any]] = [np.zeros(0, np.int64), np.zeros(0, np.float32), np.zeros(0, np.float32)]
        orphan_rows = []
        orphans = []
        count = 0
        for block in blocks:
            histories = self._find(block.words[:, :-1])
            if (absent := histories < 0).any():
                orphan_rows.append(count + np.flatnonzero(absent))
                orphans.append(block.words[absent])
            keys = histories.clip(min=0).astype(np.int64) << _WORD_BITS | block.words[:, -1]
            for number, values in enumerate((keys, block.scores, block.backoffs)):
                columns[number] = with_room(columns[number], count + len(keys))
                columns[number][count : count + len(keys)] = values
            count += len(keys)
        columns = [column[:count] for column in columns]
        if orphans:
            self._adopt(columns[0], np.concatenate(orphan_rows), np.concatenate(orphans))
        self._sort(columns)
        keys, scores, backoffs = columns
        self.add_sorted((keys >> _WORD_BITS).astype(np.int32), keys.astype(np.int32), scores, backoffs)

    def add_sorted(
        self, histories: NDArray[np.int32], words: NDArray[np.int32], scores: NDArray[Any], backoffs: NDArray[Any]
    ) -> None:
        """histories: rows among the n-grams that were added last."""
        count = len(self._levels[-1].words) if self._levels else 1
        first_row = histories.searchsorted(np.arange(count + 1, dtype=np.int32)).astype(np.int32)
        self._levels.append(_Level(first_row, words, scores, backoffs))

    def finish(self, words: Sequence[str]) -> NGram:
        while len(self._levels) > 1 and not len(self._levels[-1].words):
            self._levels.pop()
        arrays = self._flatten()
        _link_suffixes(arrays)
        known = set(words)
        spellings = [word.lower() if word.lower() in MARKERS and word.lower() not in known else word for word in words]
        return NGram(spellings, arrays)

    def _find(self, words: NDArray[np.int32]) -> NDArray[np.int32]:
        """Return the row of each (n-gram, position). One that is absent has the complement of where it would be."""
        rows = np.zeros(len(words), np.int32)
        for level, column in zip(self._levels, words.T, strict=False):
            _descend(level.first_row, level.words, np.array(column), rows)
        return rows

    def _adopt(self, keys: NDArray[np.int64], rows: NDArray[np.int64], orphans: NDArray[np.int32]) -> None:
        """Pruned models may list "a b c" without "a b". Add such histories, and correct the keys."""
        places = self._insert(np.unique(orphans[:, :-1], axis=0))
        keys += places.searchsorted(keys >> _WORD_BITS, "right") << _WORD_BITS
        keys[rows] = self._find(orphans[:, :-1]).astype(np.int64) << _WORD_BITS | orphans[:, -1]

    def _insert(self, words: NDArray[np.int32]) -> NDArray[np.int32]:
        """Add sorted n-grams with the scores that they have by backing off. Return the old rows that they precede."""
        length = words.shape[1]
        if (absent := self._find(words[:, :-1]) < 0).any():
            self._insert(np.unique(words[absent, :-1], axis=0))
        scores = self._backed_off_scores(words)
        histories = self._find(words[:, :-1])
        places = ~self._find(words)

        level = self._levels[length - 1]
        level.first_row[1:] += np.bincount(histories, minlength=len(level.first_row) - 1).cumsum()
        level.words = np.insert(level.words, places, words[:, -1])
        level.scores = np.insert(level.scores, places, scores)
        level.backoffs = np.insert(level.backoffs, places, 0)
        for longer in self._levels[length : length + 1]:
            longer.first_row = np.insert(longer.first_row, places, longer.first_row[places])
        return places

    def _backed_off_scores(self, words: NDArray[np.int32]) -> NDArray[np.float32]:
        scores = self._levels[0].scores[words[:, -1]]
        for length in range(2, words.shape[1] + 1):
            histories = self._find(words[:, -length:-1])
            scores[histories >= 0] += self._levels[length - 2].backoffs[histories[histories >= 0]]
            rows = self._find(words[:, -length:])
            scores[rows >= 0] = self._levels[length - 1].scores[rows[rows >= 0]]
        return scores

    def _sort(self, columns: list[NDArray[Any]]) -> None:
        """Sort keys, scores and back-offs, and drop repeats. Each is replaced in turn, to free the old one."""
        if (columns[0][:-1] < columns[0][1:]).all():
            return
        order = columns[0].argsort()
        for number in range(len(columns)):
            columns[number] = columns[number][order]
        keys, scores, backoffs = columns
        repeats = np.flatnonzero(keys[:-1] == keys[1:]) + 1
        differing = repeats[(scores[repeats] != scores[repeats - 1]) | (backoffs[repeats] != backoffs[repeats - 1])]
        if len(differing):
            raise RepeatedNGram(len(self._levels) + 1, int(np.maximum(order[differing], order[differing - 1]).min()))
        if len(repeats):
            columns[:] = (np.delete(column, repeats) for column in columns)

    def _flatten(self) -> NGramArrays:
        """Number the states. An entry that is not one has _NO_STATE as its next. The levels are used up."""
        levels = self._levels
        entry_next = np.full(sum(len(level.words) for level in levels), _NO_STATE, np.int32)
        first_state = [EMPTY_HISTORY, EMPTY_HISTORY + 1]
        first_entries = [np.zeros(1, np.int32)]
        weights = [np.zeros(1, np.float32)]
        first = 0
        for level, longer in pairwise(levels):
            end = first + len(level.words)
            is_state = (level.backoffs != 0) | (longer.first_row[:-1] < longer.first_row[1:])
            first_state.append(first_state[-1] + int(is_state.sum()))
            entry_next[first:end][is_state] = np.arange(*first_state[-2:], dtype=np.int32)
            first_entries.append(end + longer.first_row[:-1][is_state])
            weights.append(level.backoffs[is_state])
            first = end
        for level in levels:
            del level.first_row, level.backoffs

        def joined(name: str, kind: type[np.generic]) -> NDArray[Any]:
            return np.concatenate([vars(level).pop(name) for level in levels], dtype=kind)

        return NGramArrays(
            first_state=np.array(first_state, np.int32),
            first_entry=np.concatenate([*first_entries, [len(entry_next)]], dtype=np.int32),
            backoff_weight=np.concatenate(weights, dtype=np.float32),
            backoff_state=np.zeros(first_state[-1], np.int32),
            entry_word=joined("words", np.int32),
            entry_score=joined("scores", np.float32),
            entry_next=entry_next,
        )


@kernel
def _descend(
    first_row: NDArray[np.int32], words: NDArray[np.int32], wanted: NDArray[np.int32], rows: NDArray[np.int32]
) -> None:
    """Replace each history's row by that of its n-gram with the wanted word, as `_find` returns it."""
    for number in range(len(rows)):
        if rows[number] >= 0:
            end = index(first_row[rows[number] + 1])
            row = first_not_below(words, first_row[rows[number]], end, wanted[number])
            rows[number] = np.int32(row) if row < end and words[row] == wanted[number] else ~np.int32(row)


@kernel
def _link_suffixes(lm: NGramArrays) -> None:
    """An n-gram's longest proper suffix that is a state is where its word leads from its history's."""
    for state in range(len(lm.backoff_state)):
        for entry in range(lm.first_entry[state], lm.first_entry[state + 1]):
            suffix = EMPTY_HISTORY
            if state != EMPTY_HISTORY:
                suffix = lm.entry_next[find_entry(lm, lm.backoff_state[state], lm.entry_word[entry])[0]]
            if lm.entry_next[entry] == _NO_STATE:
                lm.entry_next[entry] = suffix
            else:
                lm.backoff_state[lm.entry_next[entry]] = suffix
