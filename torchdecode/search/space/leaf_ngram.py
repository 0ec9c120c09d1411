"""Builds the n-gram that searches read, a block at a time, so that it takes no more memory than the result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.progress import Progress
from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.language.lm.ngram import Block, NGram
from torchdecode.search.space.lm_look_ahead import ENTRY, HISTORY, MASS_UNIT, LeafNGram
from torchdecode.search.space.network import spread

_LARGEST_LOG_FACTOR = 50.0  # Already lifts any mass above certainty, and keeps products finite.


class _Entries(NamedTuple):
    states: NDArray[np.int32]
    words: NDArray[Any]
    scores: NDArray[Any]
    backed_off_scores: NDArray[np.float64]
    following: NDArray[np.int32]


def sort_by_leaf(
    lm: NGram, leaf_words: NDArray[np.int32], added_scores: Sequence[float] = ()
) -> tuple[LeafNGram, NDArray[np.float32]]:
    """Also return ln P(the sentence ends) for each history.

    added_scores: of more unigrams, whose words follow the LM's. After them the history is empty.
    """
    builder = _Builder(lm, leaf_words, added_scores)
    progress = Progress("indexing the LM")
    for length in range(1, lm.order + 1):
        for block in lm.blocks(length):
            builder.add(block)
            progress.reach(block.entries.stop / max(len(lm.arrays.entry_word), 1))
    return builder.finish()


class _Builder:
    def __init__(self, lm: NGram, leaf_words: NDArray[np.int32], added_scores: Sequence[float]) -> None:
        self._lm = lm
        self._added_scores = np.array(added_scores, np.float32)
        word_count = len(lm.words) + len(added_scores)
        self._leaves_by_word = np.argsort(leaf_words, kind="stable")
        self._first_of_word = leaf_words[self._leaves_by_word].searchsorted(np.arange(word_count + 1))
        leaf_counts = np.diff(self._first_of_word)

        # Hypotheses that have just said different words must not merge, or the word graph would lose one of them.
        # So each word that the LM forgets at once leads to a history of its own.
        state_count = len(lm.arrays.backoff_state)
        is_forgotten = np.ones(word_count, bool)
        is_forgotten[: len(lm.words)] = lm.arrays.entry_next[: len(lm.words)] == EMPTY_HISTORY
        is_forgotten &= leaf_counts > 0
        self._reminders = state_count + is_forgotten.cumsum() - 1

        blocks = (block for length in range(1, lm.order + 1) for block in lm.blocks(length))
        size = sum(leaf_counts[lm.arrays.entry_word[block.entries]].sum() for block in blocks)
        size += leaf_counts[len(lm.words) :].sum()
        histories = np.zeros(state_count + is_forgotten.sum(), HISTORY)
        self._result = LeafNGram(histories, np.empty(size, np.uint32), np.zeros(size + 1, ENTRY))
        self._finishes = np.empty(len(histories), np.float32)
        self._filled = 0

    def add(self, block: Block) -> None:
        entries = self._entries(block)
        sources, places = spread(self._first_of_word[entries.words], self._first_of_word[entries.words + 1])
        leaves = self._leaves_by_word[places]
        order = (entries.states[sources].astype(np.int64) << 32 | leaves).argsort()
        sources = sources[order]

        first = self._filled
        self._filled += len(sources)
        self._result.entry_leaves[first : self._filled] = leaves[order]
        own = self._result.entries[first : self._filled + 1]
        own["mass_before"][1:] = _added_mass(entries)[sources]
        own["mass_before"] = own["mass_before"].cumsum()  # It may wrap around; its differences do not.
        own["score"][:-1] = entries.scores[sources]
        following = np.where(entries.following == EMPTY_HISTORY, self._reminders[entries.words], entries.following)
        own["next"][:-1] = following[sources]

        states = np.arange(block.states.start, block.states.stop + 1, dtype=np.int32)
        self._add_histories(block.states, first + entries.states[sources].searchsorted(states))
        self._finishes[block.states] = self._lm.finishes(states[:-1])

    def finish(self) -> tuple[LeafNGram, NDArray[np.float32]]:
        state_count = len(self._lm.arrays.backoff_state)
        reminders = self._result.histories[state_count:]
        reminders["first_entry"] = reminders["end_entry"] = self._filled
        reminders["backoff_factor"] = 1
        self._finishes[state_count:] = self._finishes[EMPTY_HISTORY]
        return self._result, self._finishes

    def _entries(self, block: Block) -> _Entries:
        arrays = self._lm.arrays
        own = block.entries
        backed_off = self._lm.backed_off_scores(block)
        entries = _Entries(
            block.owners, arrays.entry_word[own], arrays.entry_score[own], backed_off, arrays.entry_next[own]
        )
        if block.states.start != EMPTY_HISTORY:
            return entries
        count = len(self._added_scores)
        empty = np.full(count, EMPTY_HISTORY, np.int32)
        added = _Entries(
            empty, len(self._lm.words) + np.arange(count), self._added_scores, np.full(count, -np.inf), empty
        )
        return _Entries._make(np.r_[old, new] for old, new in zip(entries, added, strict=True))

    def _add_histories(self, states: slice, offsets: NDArray[np.int64]) -> None:
        weights = self._lm.arrays.backoff_weight[states]
        histories = self._result.histories[states]
        histories["first_entry"] = offsets[:-1]
        histories["end_entry"] = offsets[1:]
        histories["backoff"] = self._lm.arrays.backoff_state[states]
        histories["backoff_weight"] = weights
        histories["backoff_factor"] = np.exp(weights.clip(max=_LARGEST_LOG_FACTOR), dtype=np.float64)


def _added_mass(entries: _Entries) -> NDArray[np.int64]:
    """Return what each has beyond what backing off would give it, rounded up."""
    added = np.exp(entries.scores.clip(max=1), dtype=np.float64) - np.exp(entries.backed_off_scores.clip(max=1))
    return np.asarray((added.clip(min=0) / MASS_UNIT).astype(np.int64) + 1)
