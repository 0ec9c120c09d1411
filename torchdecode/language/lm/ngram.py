"""A back-off n-gram of any order, as flat arrays."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import ArgumentError
from torchdecode.base.script import WordIndex
from torchdecode.language.lm.arrays import BLOCK, EMPTY_HISTORY, NGramArrays, Order, score_pairs
from torchdecode.language.lm.outside import NO_WORD
from torchdecode.language.written.vocabulary import as_known

SENTENCE_START = "<s>"
SENTENCE_END = "</s>"
UNKNOWN = "<unk>"
MARKERS = (SENTENCE_START, SENTENCE_END, UNKNOWN)
NATS_PER_LOG10 = math.log(10)

_RARE_SHARE = 0.1
_LEAST_RARE_SCORE = -16.0  # Below this, a search would prune a new word before it could tell it from a known one.


class Block(NamedTuple):
    """Some states of one length, with all their entries."""

    states: slice
    entries: slice
    owners: NDArray[np.int32]  # (entry,) its state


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
        """Return a word's id, in another letter case or without punctuation if need be."""
        return self.word_ids[word] if word in self.word_ids else self._index.find(word)

    @cached_property
    def _index(self) -> WordIndex:
        return WordIndex(self.word_ids.items())

    @cached_property
    def _marker_ids(self) -> dict[str, int]:
        return {marker: self.words.index(marker) for marker in MARKERS if marker in self.words}

    @cached_property
    def typical_score(self) -> float:
        """Return the median unigram, which serves for a word that the model lacks."""
        return float(np.median(self._unigrams)) if self.has_words else 0.0

    @cached_property
    def rare_score(self) -> float:
        """Return the unigram of its rarest words, apart from odd ones. A word that it has never seen is no likelier."""
        rare = np.quantile(self._unigrams, _RARE_SHARE, method="lower") if self.has_words else 0.0
        return max(float(rare), _LEAST_RARE_SCORE)

    @property
    def _unigrams(self) -> NDArray[np.float32]:
        return np.delete(self.arrays.entry_score[: len(self.words)], list(self._marker_ids.values()))

    @property
    def has_words(self) -> bool:
        return len(self.words) > len(self._marker_ids)

    @classmethod
    def of_unigrams(cls, words: Sequence[str], scores: Sequence[float]) -> "NGram":
        arrays = NGramArrays(
            first_state=np.array([0, 1], np.int32),
            first_entry=np.array([0, len(words)], np.int32),
            backoff_weight=np.zeros(1, np.float32),
            backoff_state=np.zeros(1, np.int32),
            entry_word=np.arange(len(words), dtype=np.int32),
            entry_score=np.array(scores, np.float32),
            entry_next=np.zeros(len(words), np.int32),
        )
        return cls(list(words), arrays)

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

    def finishes(self, states: NDArray[Any]) -> NDArray[np.float64]:
        """Return what `finish` does, for each state."""
        marker = self._marker_ids.get(SENTENCE_END)
        return np.zeros(len(states)) if marker is None else self.score_many(states, np.full_like(states, marker))[0]

    def score_many(self, states: NDArray[Any], words: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
        """Return what `score` does, for each pair."""
        following = np.array(states, np.int32)
        scores = np.empty(len(states))
        score_pairs(self.arrays.read_only(), np.array(words, np.int32), following, scores)
        return scores, following

    def perplexity(self, sentences: Iterable[str], scorer: Any = None) -> Perplexity:
        """Score sentences as they are written.

        scorer: another model of the same words, to ask in this one's place.
        """
        scorer = scorer or self
        unknown_id = self._marker_ids.get(UNKNOWN)
        sentence_count = 0
        word_count = 0
        unknown_count = 0
        total = 0.0
        for sentence in sentences:
            words = sentence_words(sentence, [self])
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
        if word_count == unknown_count:
            raise ArgumentError(f"the text holds no words{' that the LM knows' * bool(word_count)}")
        return Perplexity(sentences=sentence_count, words=word_count, unknown_words=unknown_count, score=total)

    @property
    def counts(self) -> list[int]:
        """Return the number of n-grams of each length."""
        return list(np.diff(self.arrays.first_entry[self.arrays.first_state]).tolist())

    def blocks(self, length: int) -> Iterator[Block]:
        """Yield the states whose entries have this length, some at a time."""
        first_entry = self.arrays.first_entry
        first, end = self.arrays.first_state[length - 1 : length + 1].tolist()
        while first < end:
            filling = int(first_entry.searchsorted(np.int32(min(first_entry.item(first) + BLOCK, first_entry[-1]))))
            following = min(max(filling, first + 1), first + BLOCK, end)
            owners = np.arange(first, following, dtype=np.int32).repeat(np.diff(first_entry[first : following + 1]))
            yield Block(slice(first, following), slice(first_entry.item(first), first_entry.item(following)), owners)
            first = following

    def backed_off_scores(self, block: Block) -> NDArray[np.float64]:
        """Return what these entries' words would score without them."""
        if block.states.start == EMPTY_HISTORY:
            return np.full(len(block.owners), -np.inf)
        shorter, _ = self.score_many(self.arrays.backoff_state[block.owners], self.arrays.entry_word[block.entries])
        return shorter + self.arrays.backoff_weight[block.owners]

    def ngrams(self, length: int) -> Iterator[Order]:
        """List those of one length again, some at a time."""
        arrays = self.arrays
        end_state = arrays.first_state[length]
        state_entries = self._state_entries(length)
        for block in self.blocks(length):
            words = np.empty((len(block.owners), length), np.int32)
            words[:, -1] = arrays.entry_word[block.entries]
            states: NDArray[Any] = block.owners
            for position in reversed(range(length - 1)):
                entries = state_entries[states]
                words[:, position] = arrays.entry_word[entries]
                states = arrays.first_entry.searchsorted(entries, "right") - 1
            following = arrays.entry_next[block.entries]
            backoffs = np.where(following >= end_state, arrays.backoff_weight[following], 0)
            yield Order(words, arrays.entry_score[block.entries], backoffs)

    def _state_entries(self, length: int) -> NDArray[np.int32]:
        """Return the entry that each shorter history is itself."""
        arrays = self.arrays
        parts = [np.zeros(1, np.int32)]
        for shorter in range(1, length):
            first, end = arrays.first_entry[arrays.first_state[shorter - 1 : shorter + 1]]
            parts.append(first + np.flatnonzero(arrays.entry_next[first:end] >= arrays.first_state[shorter]))
        return np.concatenate(parts, dtype=np.int32)


def sentence_words(sentence: str, models: Sequence[NGram]) -> list[str]:
    """Return a written sentence's words as any of these models has them, without the markers of its ends."""
    words = as_known(sentence, lambda word: any(lm.find(word) is not None for lm in models))
    return [word for word in words if word.lower() not in (SENTENCE_START, SENTENCE_END)]
