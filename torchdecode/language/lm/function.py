"""A language model that is a Python function, and may remember a whole sentence."""

import math
from collections.abc import Callable, Sequence
from numbers import Real

from torchdecode.base.errors import ArgumentError
from torchdecode.language.lm.ngram import SENTENCE_END, UNKNOWN
from torchdecode.language.lm.outside import NO_WORD

WordScore = Callable[[tuple[str, ...], str], float]


class FunctionLm:
    """Its states are the words so far, so different sentences never merge."""

    def __init__(self, function: WordScore, words: Sequence[str]) -> None:
        self.function = function
        self._words = words

    def start(self) -> tuple[str, ...]:
        return ()

    def score(self, state: tuple[str, ...], word: int) -> tuple[float, tuple[str, ...]]:
        """A word outside the vocabulary has its score from elsewhere."""
        if word == NO_WORD:
            return 0.0, (*state, UNKNOWN)
        return self._ask(state, self._words[word]), (*state, self._words[word])

    def finish(self, state: tuple[str, ...]) -> float:
        return self._ask(state, SENTENCE_END)

    def _ask(self, history: tuple[str, ...], word: str) -> float:
        score = self.function(history, word)
        if not ((isinstance(score, Real) or hasattr(score, "__float__")) and float(score) < math.inf):
            raise ArgumentError(f"the LM's function must return a log probability, but for {word!r} it gave {score!r}")
        return float(score)
