"""Linear interpolation of n-grams, as one back-off model.

Each n-gram that any of them lists gets the mixture's exact probability. The back-off weights are then set so that every
history's probabilities add up to 1.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import ArgumentError
from torchdecode.base.progress import Progress
from torchdecode.base.script import case_of
from torchdecode.language.lm.arrays import EMPTY_HISTORY, Order
from torchdecode.language.lm.assembly import assemble
from torchdecode.language.lm.ngram import MARKERS, SENTENCE_END, SENTENCE_START, UNKNOWN, NGram, sentence_words

_ABSENT = -1
_LEAST_SCORE = -99 * math.log(10)  # What ARPA files give the impossible.
_LEAST_MASS = 1e-9  # That is left to back off with. Below it there is only rounding.
_MOST_ROUNDS = 200
_SETTLED = 1e-6  # A smaller change in the weights ends their tuning.


class Mixture:
    def __init__(self, models: Sequence[NGram]) -> None:
        """If each model has a single letter case, the words take the first one's."""
        cases = [case_of(word for word in lm.words if word not in MARKERS) for lm in models]
        recase = str if str in cases else cases[0]
        self._models = models
        self._ids: dict[str, int] = {}
        self._new_ids = [
            np.array(
                [self._ids.setdefault(w if w in MARKERS else recase(w), len(self._ids)) for w in lm.words], np.int32
            )
            for lm in models
        ]
        self._old_ids = [np.full(len(self._ids) + 1, _ABSENT, np.int32) for _ in models]  # The last is for _ABSENT.
        for old_ids, new_ids in zip(self._old_ids, self._new_ids, strict=True):
            old_ids[new_ids] = np.arange(len(new_ids))

    def checked_weights(self, weights: Sequence[float] | None) -> NDArray[np.float64]:
        """Return them as shares. By default they are equal."""
        given = [1.0] * len(self._models) if weights is None else list(weights)
        if len(given) != len(self._models) or not all(isinstance(one, Real) and 0 < one < math.inf for one in given):
            raise ArgumentError(f"weights must be {len(self._models)} positive numbers, one for each LM, got {given}")
        return np.array([weight / sum(given) for weight in given])

    def tuned_weights(self, sentences: Iterable[str]) -> NDArray[np.float64]:
        """Return the shares that make a text likeliest, by expectation-maximisation. Unknown words are left out."""
        order = max(lm.order for lm in self._models)
        texts = filter(None, (sentence_words(sentence, self._models) for sentence in sentences))
        words = [word for text in texts for word in (*[""] * order, SENTENCE_START, *text, SENTENCE_END)]
        ids = np.array([[_id_in(lm, word) for word in words] for lm in self._models], np.int32)
        is_known = (ids != _ABSENT).any(axis=0)
        if all(word in MARKERS for word in itertools.compress(words, is_known)):
            raise ArgumentError(f"the text holds no words{' that any of the LMs knows' * bool(words)}")
        ends = np.flatnonzero(is_known & np.array([word != SENTENCE_START for word in words]))
        ngrams = ids[:, ends[:, None] + np.arange(1 - order, 1)]
        chances = np.array([_last_words_chance(lm, own) for lm, own in zip(self._models, ngrams, strict=True)])
        chances = chances[:, chances.any(axis=0)]
        weights = self.checked_weights(None)
        for _ in range(_MOST_ROUNDS):
            previous = weights
            weights = previous * (chances / (previous @ chances)).mean(axis=1)
            if np.abs(weights - previous).max() < _SETTLED:
                break
        return weights

    def mixed(self, weights: NDArray[np.float64]) -> NGram:
        progress = Progress("mixing the LMs")
        total = sum(sum(lm.counts) for lm in self._models)
        done = 0

        def blocks(length: int) -> Iterator[Order]:
            nonlocal done
            for lm, new_ids in zip(self._models, self._new_ids, strict=True):
                for block in lm.ngrams(length) if length <= lm.order else ():
                    words = new_ids[block.words]
                    chances = (weights[:, None] * self._chances(words)).sum(axis=0)
                    scores = np.log(chances.clip(min=math.exp(_LEAST_SCORE))).astype(np.float32)
                    yield Order(words, scores, np.zeros_like(scores))
                    done += len(words)
                    progress.reach(done / total)

        lm = assemble(list(self._ids), map(blocks, range(1, max(lm.order for lm in self._models) + 1)))
        _set_backoffs(lm)
        return lm

    def _chances(self, words: NDArray[np.int32]) -> NDArray[np.float64]:
        """Return (model, n-gram): the probability of the last word after the others."""
        pairs = zip(self._models, self._old_ids, strict=True)
        return np.array([_last_words_chance(lm, old_ids[words]) for lm, old_ids in pairs])


def _id_in(lm: NGram, word: str) -> int:
    found = lm.find(word)
    return _ABSENT if found is None else found


def _last_words_chance(lm: NGram, words: NDArray[Any]) -> NDArray[np.float64]:
    """A word that the model lacks has no chance. In a history it is <unk>, or else it ends what is remembered."""
    states = np.full(len(words), EMPTY_HISTORY, np.int32)
    unknown = lm.word_ids.get(UNKNOWN, _ABSENT)
    for column in words.T[-lm.order :]:
        ids = np.where(column == _ABSENT, unknown, column)
        scores, states = lm.score_many(states, ids.clip(min=0))
        states[ids == _ABSENT] = EMPTY_HISTORY
    return np.where(words[:, -1] == _ABSENT, 0, np.exp(scores))


def _set_backoffs(lm: NGram) -> None:
    """Shorter histories come first, since the longer ones' weights depend on theirs."""
    for length in range(2, lm.order + 1):
        for block in lm.blocks(length):
            owners = block.owners - block.states.start
            size = block.states.stop - block.states.start
            listed = (lm.arrays.entry_score[block.entries].astype(np.float64), lm.backed_off_scores(block))
            own, shorter = ((1 - np.bincount(owners, np.exp(scores), size)).clip(min=_LEAST_MASS) for scores in listed)
            lm.arrays.backoff_weight[block.states] = np.log(own / shorter)
