"""From lists of n-grams, in any order, to the arrays of an NGram."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.language.lm.ngram import EMPTY_HISTORY, MARKERS, NGram, NGramArrays, Order

_ABSENT = -1


class RepeatedNGram(Exception):
    """Row `row` of the n-grams of `length` words repeats an earlier one, with other values."""

    def __init__(self, length: int, row: int) -> None:
        super().__init__(length, row)
        self.length = length
        self.row = row


class _Level(NamedTuple):
    """The n-grams of one length, sorted by key: the row of the history one level down, times 2**32, plus the word."""

    keys: NDArray[np.int64]
    ngrams: Order


def assemble(words: Sequence[str], orders: Sequence[Order]) -> NGram:
    """Build a model. `orders[0]` lists each word once, and `orders[k]` the n-grams of k + 1 words."""
    orders = list(orders)
    while len(orders) > 1 and not len(orders[-1].words):
        orders.pop()
    levels = _sort_levels(orders)
    states, first_state = _number_states(levels)

    entry_states = []
    entry_next = []
    backoff_weights = [np.zeros(1)]
    backoff_states = [np.zeros(1)]
    for length, level in enumerate(levels):
        own_state = states[length + 1]
        is_state = own_state != _ABSENT
        suffix_state = _longest_state(levels, states, level.ngrams.words[:, 1:])
        entry_states.append(states[length][level.keys >> 32])
        entry_next.append(np.where(is_state, own_state, suffix_state))
        backoff_weights.append(level.ngrams.backoffs[is_state])
        backoff_states.append(suffix_state[is_state])
    arrays = NGramArrays(
        first_state=np.array(first_state, np.int32),
        first_entry=np.concatenate(entry_states).searchsorted(np.arange(first_state[-1] + 1)).astype(np.int32),
        backoff_weight=np.concatenate(backoff_weights).astype(np.float32),
        backoff_state=np.concatenate(backoff_states).astype(np.int32),
        entry_word=np.concatenate([level.ngrams.words[:, -1] for level in levels]).astype(np.int32),
        entry_score=np.concatenate([level.ngrams.scores for level in levels]).astype(np.float32),
        entry_next=np.concatenate(entry_next).astype(np.int32),
    )
    known = set(words)
    return NGram(
        [word.lower() if word.lower() in MARKERS and word.lower() not in known else word for word in words], arrays
    )


def _sort_levels(orders: list[Order]) -> list[_Level]:
    """Sort each order. Pruned models may list "a b c" without "a b": such histories are added."""
    levels: list[_Level] = []
    while len(levels) < len(orders):
        ngrams = orders[len(levels)]
        history_rows = _find(levels, ngrams.words[:, :-1])
        if (history_rows == _ABSENT).any():
            missing = np.unique(ngrams.words[history_rows == _ABSENT, :-1], axis=0)
            added = Order(missing, np.full(len(missing), np.nan, np.float32), np.zeros(len(missing), np.float32))
            levels.pop()
            orders[len(levels)] = Order._make(map(np.concatenate, zip(orders[len(levels)], added, strict=True)))
            continue
        level = _sort_level(history_rows << 32 | ngrams.words[:, -1], ngrams)
        unscored = np.isnan(level.ngrams.scores)
        if unscored.any():
            level.ngrams.scores[unscored] = _backed_off_scores(levels, level.ngrams.words[unscored])
        levels.append(level)
    return levels


def _sort_level(keys: NDArray[np.int64], ngrams: Order) -> _Level:
    unique_keys, first_rows, places = np.unique(keys, return_index=True, return_inverse=True)
    if len(unique_keys) < len(keys):
        originals = first_rows[places]
        differs = (ngrams.scores != ngrams.scores[originals]) | (ngrams.backoffs != ngrams.backoffs[originals])
        rows = np.flatnonzero(differs & (originals != np.arange(len(keys))))
        if len(rows):
            raise RepeatedNGram(ngrams.words.shape[1], int(rows[0]))
    return _Level(unique_keys, Order(ngrams.words[first_rows], ngrams.scores[first_rows], ngrams.backoffs[first_rows]))


def _find(levels: list[_Level], words: NDArray[np.int32]) -> NDArray[np.int64]:
    """Return the row of each (n-gram, position) in the level of its length, or _ABSENT."""
    rows = np.zeros(len(words), np.int64)
    for position, column in enumerate(words.T):
        if position == 0:
            rows = column.astype(np.int64)
            continue
        keys = np.append(levels[position].keys, np.iinfo(np.int64).max)
        wanted = rows << 32 | column
        rows = keys.searchsorted(wanted)
        rows[keys[rows] != wanted] = _ABSENT
    return rows


def _backed_off_scores(levels: list[_Level], words: NDArray[np.int32]) -> NDArray[np.float32]:
    """Score n-grams that the model does not list, from the levels below them."""
    scores = levels[0].ngrams.scores[words[:, -1]]
    for length in range(2, words.shape[1] + 1):
        histories = _find(levels, words[:, -length:-1])
        scores[histories != _ABSENT] += levels[length - 2].ngrams.backoffs[histories[histories != _ABSENT]]
        if length < words.shape[1]:
            rows = _find(levels, words[:, -length:])
            scores[rows != _ABSENT] = levels[length - 1].ngrams.scores[rows[rows != _ABSENT]]
    return scores


def _number_states(levels: list[_Level]) -> tuple[list[NDArray[np.int64]], list[int]]:
    """Return the state of each n-gram or _ABSENT, by length from 0, and the first state of each length."""
    states = [np.array([EMPTY_HISTORY])]
    first_state = [EMPTY_HISTORY, EMPTY_HISTORY + 1]
    for level, longer in pairwise(levels):
        matters = level.ngrams.backoffs != 0
        matters[longer.keys >> 32] = True
        states.append(np.where(matters, first_state[-1] + np.cumsum(matters) - 1, _ABSENT))
        first_state.append(first_state[-1] + int(matters.sum()))
    states.append(np.full(len(levels[-1].keys), _ABSENT))
    return states, first_state


def _longest_state(
    levels: list[_Level], states: list[NDArray[np.int64]], words: NDArray[np.int32]
) -> NDArray[np.int64]:
    """Return the state of the longest suffix of each (n-gram, position) that has one."""
    longest = np.full(len(words), EMPTY_HISTORY)
    for length in range(1, words.shape[1] + 1):
        state = np.append(states[length], _ABSENT)[_find(levels, words[:, -length:])]
        longest = np.where(state == _ABSENT, longest, state)
    return longest
