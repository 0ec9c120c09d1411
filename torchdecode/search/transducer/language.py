"""What the search asks about the words that a transducer writes, and the answers of an n-gram."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from torchdecode.base.script import without_punctuation
from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.language.lm.ngram import NGram
from torchdecode.language.lm.outside import NO_WORD, OutsideLm
from torchdecode.language.written.sayings import Saying, sayings

_LEAST_SCORE = -50.0  # An LM may choose among words, but not forbid them.


class Step(NamedTuple):
    """One way to take a word."""

    state: Hashable
    written: tuple[str, ...]  # What the result shows,
    covers: int = 1  # in place of so many of the model's last words.
    lm: float = 0.0  # Not weighted.
    penalty: float = 0.0
    words: int = 0  # Those that get the word bonus.


class Language(Protocol):
    start: Hashable

    def steps(self, state: Any, word: str) -> list[Step]:
        """Return the ways to take a word as the model wrote it. A grammar may have none."""

    def hope(self, state: Any, begun: str) -> float:
        """Return how far a word that has only begun is put ahead, or -inf if it cannot be finished."""

    def finish(self, state: Any) -> float:
        """Return ln P(the sentence ends)."""


class AnyWords:
    start: Hashable = None

    def steps(self, state: Any, word: str) -> list[Step]:
        return [Step(None, (word,), words=1)]

    def hope(self, state: Any, begun: str) -> float:
        return 0.0

    def finish(self, state: Any) -> float:
        return 0.0


class NGramWords:
    """A word that the LM lacks is read out if it can be, and otherwise scores as one of the LM's rarest."""

    def __init__(self, lm: NGram, outside: OutsideLm | None, unknown_cost: float, language: str | None) -> None:
        self._vocabulary = lm
        self._outside = outside
        self._lm: Any = outside or lm
        self._unknown_cost = unknown_cost
        self._language = language
        self.start = self._lm.start()

    def steps(self, state: Any, word: str) -> list[Step]:
        whole = [(form,) for form in (without_punctuation(word), word) if self._vocabulary.find(form) is not None]
        written, *read_out = sayings(word, self._language)
        known = [saying for saying in read_out if None not in map(self._vocabulary.find, saying)]
        ways = (self._step(state, word, saying) for saying in (whole[:1] if written else []) or known or [written])
        return [max(ways, key=lambda step: step.lm)]

    def hope(self, state: Any, begun: str) -> float:
        return 0.0

    def finish(self, state: Any) -> float:
        return max(float(self._lm.finish(state)), _LEAST_SCORE)

    def _step(self, state: Any, word: str, saying: Saying) -> Step:
        total = 0.0
        numbers = list(map(self._vocabulary.find, saying))
        for number in numbers:
            score, state = self._unknown(state) if number is None else self._lm.score(state, number)
            total += max(score, _LEAST_SCORE)
        return Step(state, (word,), lm=total, penalty=-self._unknown_cost * numbers.count(None), words=len(saying))

    def _unknown(self, state: Any) -> tuple[float, Hashable]:
        if self._outside:
            backed_off, following = self._outside.score(state, NO_WORD)
            return backed_off + self._vocabulary.rare_score, following
        arrays = self._vocabulary.arrays
        score = self._vocabulary.rare_score
        while state != EMPTY_HISTORY and score > -math.inf:
            score += arrays.backoff_weight.item(state)
            state = arrays.backoff_state.item(state)
        return score, EMPTY_HISTORY
