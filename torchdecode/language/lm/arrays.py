"""An n-gram's flat arrays, and the kernels that look into them."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step

EMPTY_HISTORY = 0
BLOCK = 1 << 18  # N-grams that are worked on at once, where all of them would take too much memory.


class NGramArrays(NamedTuple):
    """An entry is one n-gram. A state is a history that matters: one with entries or with a back-off weight.

    States are numbered by length, from EMPTY_HISTORY, whose entries are all the words. Entries are sorted by state,
    then word. Scores are natural logs.
    """

    first_state: NDArray[np.int32]  # (order + 1,) the first state of each history length
    first_entry: NDArray[np.int32]  # (state + 1,)
    backoff_weight: NDArray[np.float32]  # (state,)
    backoff_state: NDArray[np.int32]  # (state,) the longest proper suffix that is a state
    entry_word: NDArray[np.int32]  # (entry,)
    entry_score: NDArray[np.float32]  # (entry,)
    entry_next: NDArray[np.int32]  # (entry,) the longest suffix of the n-gram that is a state

    def read_only(self) -> "NGramArrays":
        """Return views of the type that mapped arrays have, so that kernels compile only once."""
        views = NGramArrays._make(array.view() for array in self)
        for view in views:
            view.flags.writeable = False
        return views


class Order(NamedTuple):
    """N-grams of one length, as files list them."""

    words: NDArray[np.int32]  # (n-gram, position), oldest word first
    scores: NDArray[np.float32]  # (n-gram,)
    backoffs: NDArray[np.float32]  # (n-gram,)


@kernel
def score_pairs(
    lm: NGramArrays, words: NDArray[np.int32], states: NDArray[np.int32], scores: NDArray[np.float64]
) -> None:
    """Fill in ln P(word | state), and replace each state by the one that follows. `NGram.score` is the twin."""
    for pair in range(len(words)):
        entry, backed_off = find_entry(lm, states[pair], words[pair])
        scores[pair] = backed_off + lm.entry_score[entry]
        states[pair] = lm.entry_next[entry]


@step
def find_entry(lm: NGramArrays, state: Any, word: Any) -> tuple[Any, float]:
    """Return the entry that scores a word, and the back-off weights on the way to it."""
    backed_off = 0.0
    while state != EMPTY_HISTORY:
        end = index(lm.first_entry[index(state + 1)])
        entry = first_not_below(lm.entry_word, lm.first_entry[index(state)], end, word)
        if entry < end and lm.entry_word[entry] == word:
            return entry, backed_off
        backed_off += lm.backoff_weight[index(state)]
        state = lm.backoff_state[index(state)]
    return index(word), backed_off


@step
def first_not_below(values: NDArray[Any], first: Any, end: Any, wanted: Any) -> Any:
    """A binary search that ends with one comparison of vectors. Most runs are so short that they need no more."""
    place = index(first)
    count = index(end) - place
    while count > index(simd.LINE_ITEMS):
        half = count >> index(1)
        place += half * index(values[place + half - index(1)] < wanted)
        count -= half
    return place + simd.count_below(values, place, count, wanted)
