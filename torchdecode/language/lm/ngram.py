"""A back-off n-gram of any order, as flat arrays."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import ArgumentError
from torchdecode.base.fold import fold
from torchdecode.language.lm.outside import NO_WORD

SENTENCE_START = "<s>"
SENTENCE_END = "</s>"
UNKNOWN = "<unk>"
MARKERS = (SENTENCE_START, SENTENCE_END, UNKNOWN)
NATS_PER_LOG10 = math.log(10)
EMPTY_HISTORY = 0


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


class Order(NamedTuple):
    """All the n-grams of one length, as files list them."""

    words: NDArray[np.int32]  # (n-gram, position), oldest word first
    scores: NDArray[np.float32]  # (n-gram,)
    backoffs: NDArray[np.float32]  # (n-gram,)


@dataclass(frozen=True, kw_only=True)
class Perplexity:
    """How well a model predicts a text. `score` counts sentence ends, and no out-of-vocabulary (OOV) words."""

    sentences: int
    words: int
    unknown_words: int
    score: float

    @property
    def perplexity(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(-self.score / (self.words - self.unknown_words + self.sentences)))


@dataclass(frozen=True, eq=False)
class NGram:
    """Searches see it through `start`, `score` and `finish`. States are integers, so equal histories merge."""

    words: Sequence[str]
    arrays: NGramArrays

    @property
    def order(self) -> int:
        return len(self.arrays.first_state) - 1

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)}

    def find(self, word: str) -> int | None:
        """Return a word's id, in another letter case if need be."""
        return self.word_ids[word] if word in self.word_ids else self._folded_ids.get(fold(word))

    @cached_property
    def _folded_ids(self) -> dict[str, int]:
        return {fold(word): index for word, index in reversed(self.word_ids.items())}

    @cached_property
    def _marker_ids(self) -> dict[str, int]:
        return {marker: self.words.index(marker) for marker in MARKERS if marker in self.words}

    @cached_property
    def typical_score(self) -> float:
        """Return the median unigram, which serves for a word that the model lacks."""
        scores = self.arrays.entry_score[: len(self.words)]
        return float(np.median(np.delete(scores, list(self._marker_ids.values())))) if self.has_words else 0.0

    @property
    def has_words(self) -> bool:
        return len(self.words) > len(self._marker_ids)

    @classmethod
    def of_unigrams(cls, words: Sequence[str], scores: Sequence[float]) -> "NGram":
        without_words = NGramArrays(
            first_state=np.array([0, 1], np.int32),
            first_entry=np.zeros(2, np.int32),
            backoff_weight=np.zeros(1, np.float32),
            backoff_state=np.zeros(1, np.int32),
            entry_word=np.zeros(0, np.int32),
            entry_score=np.zeros(0, np.float32),
            entry_next=np.zeros(0, np.int32),
        )
        return cls([], without_words).with_words(words, scores)

    def with_words(self, words: Sequence[str], scores: Sequence[float]) -> "NGram":
        """Return a copy with more unigrams, after which the history is empty. States keep their numbers."""
        old = self.arrays
        known = len(self.words)
        arrays = old._replace(
            first_entry=np.concatenate([old.first_entry[:1], old.first_entry[1:] + len(words)]),
            entry_word=np.insert(old.entry_word, known, np.arange(known, known + len(words))),
            entry_score=np.insert(old.entry_score, known, scores),
            entry_next=np.insert(old.entry_next, known, [EMPTY_HISTORY] * len(words)),
        )
        return NGram([*self.words, *words], arrays)

    def start(self) -> int:
        """Return the state at the start of a sentence."""
        marker = self._marker_ids.get(SENTENCE_START)
        return EMPTY_HISTORY if marker is None else self.score(EMPTY_HISTORY, marker)[1]

    def score(self, state: int, word: int) -> tuple[float, int]:
        """Return ln P(word | state), and the state that follows."""
        arrays = self.arrays
        backed_off = 0.0
        while state != EMPTY_HISTORY:
            first, end = arrays.first_entry[state : state + 2]
            entry = first + arrays.entry_word[first:end].searchsorted(np.int32(word))
            if entry < end and arrays.entry_word[entry] == word:
                return backed_off + float(arrays.entry_score[entry]), int(arrays.entry_next[entry])
            backed_off += float(arrays.backoff_weight[state])
            state = int(arrays.backoff_state[state])
        return backed_off + float(arrays.entry_score[word]), int(arrays.entry_next[word])

    def finish(self, state: int) -> float:
        """Return ln P(the sentence ends | state)."""
        marker = self._marker_ids.get(SENTENCE_END)
        return 0.0 if marker is None else self.score(state, marker)[0]

    def finishes(self) -> NDArray[np.float32]:
        """Return `finish` for every state."""
        states = np.arange(len(self.arrays.backoff_state), dtype=np.int32)
        marker = self._marker_ids.get(SENTENCE_END)
        scores = np.zeros(len(states)) if marker is None else self.score_many(states, np.full_like(states, marker))[0]
        return scores.astype(np.float32)

    def score_many(self, states: NDArray[Any], words: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
        """Return what `score` does, for each pair."""
        arrays = self.arrays
        following = np.zeros(len(states), np.int32)
        keys = self.entry_states().astype(np.int64) << 32 | arrays.entry_word
        states = states.astype(np.int64)
        scores = np.zeros(len(states))
        pending = np.arange(len(states))  # The pairs that are still backing off.
        while len(pending):
            wanted = states << 32 | words[pending]
            entries = keys.searchsorted(wanted).clip(max=len(keys) - 1)
            found = keys[entries] == wanted
            scores[pending] += np.where(found, arrays.entry_score[entries], arrays.backoff_weight[states])
            following[pending] = arrays.entry_next[entries]
            states = arrays.backoff_state[states[~found]].astype(np.int64)
            pending = pending[~found]
        return scores, following

    def perplexity(self, sentences: Iterable[str], scorer: Any = None) -> Perplexity:
        """Score sentences of space-separated words. A word is matched in another letter case if need be.

        scorer: another model of the same words, to ask in this one's place.
        """
        scorer = scorer or self
        unknown_id = self._marker_ids.get(UNKNOWN)
        sentence_count = 0
        word_count = 0
        unknown_count = 0
        total = 0.0
        for sentence in sentences:
            words = [word for word in sentence.split() if word.lower() not in (SENTENCE_START, SENTENCE_END)]
            if not words:
                continue
            state = scorer.start()
            for word in words:
                word_id = self.find(word)
                if word_id is None or word_id == unknown_id:
                    unknown_count += 1
                    if unknown_id is None and scorer is self:
                        state = EMPTY_HISTORY
                    else:
                        _, state = scorer.score(state, NO_WORD if unknown_id is None else unknown_id)
                else:
                    score, state = scorer.score(state, word_id)
                    total += score
            total += scorer.finish(state)
            sentence_count += 1
            word_count += len(words)
        if not sentence_count:
            raise ArgumentError("the text holds no words")
        return Perplexity(sentences=sentence_count, words=word_count, unknown_words=unknown_count, score=total)

    def entry_states(self) -> NDArray[np.int32]:
        """Return the state that each entry belongs to."""
        counts = np.diff(self.arrays.first_entry)
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    def orders(self) -> Iterator[Order]:
        """List the n-grams again, shortest first."""
        arrays = self.arrays
        entry_states = self.entry_states()
        histories = np.empty((1, 0), np.int32)  # (state of this length, position)
        for length in range(self.order):
            first_state, end_state = arrays.first_state[length : length + 2]
            entries = slice(arrays.first_entry[first_state], arrays.first_entry[end_state])
            words = np.column_stack([histories[entry_states[entries] - first_state], arrays.entry_word[entries]])
            following = arrays.entry_next[entries]
            is_state = following >= end_state
            yield Order(words, arrays.entry_score[entries], np.where(is_state, arrays.backoff_weight[following], 0))
            histories = words[is_state]
