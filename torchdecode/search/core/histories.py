"""The LM as searches ask it: by leaf, with histories that are integers."""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.callback import NO_CALLBACK, Callback
from torchdecode.language.lm.kenlm.probing import ProbingLm
from torchdecode.language.lm.outside import OutsideLm
from torchdecode.search.core.lm_kernels import ANSWER, AskedLm
from torchdecode.search.core.probing_histories import ProbingHistories
from torchdecode.search.space import lm_look_ahead
from torchdecode.search.space.network import NO_WORD
from torchdecode.search.space.space import SearchSpace


class Histories(Protocol):
    start: int
    for_kernels: AskedLm

    def begin(self) -> bool:
        """Start a recording. Return whether the histories of the last one have lost their meaning."""

    def score(self, history: int, leaf: int) -> tuple[float, int]:
        """Return ln P(the leaf's word | history), and the history after it."""

    def raise_failure(self) -> None:
        """Raise what the LM raised while a kernel was asking it."""

    def finish(self, histories: NDArray[Any]) -> NDArray[Any]:
        """Return ln P(the sentence ends) for each."""


class OwnHistories:
    """Those of our own n-gram, which are its states."""

    def __init__(self, space: SearchSpace) -> None:
        self._space = space
        self.start = space.lm.start()
        self.for_kernels = AskedLm(space.leaf_ngram, NO_CALLBACK, np.zeros(1, ANSWER))

    def begin(self) -> bool:
        return False

    def score(self, history: int, leaf: int) -> tuple[float, int]:
        return lm_look_ahead.score(self._space.leaf_ngram, history, leaf)

    def raise_failure(self) -> None:
        pass

    def finish(self, histories: NDArray[Any]) -> NDArray[Any]:
        return self._space.finishes.take(histories)


class OutsideHistories:
    """Numbers an outside LM's states as they turn up in one recording."""

    def __init__(self, space: SearchSpace, lm: OutsideLm) -> None:
        self._space = space
        self._lm = lm
        self.start = 0
        self._leaf_words = space.network.leaves["word"]
        self._callback = Callback(self._answer)
        self.for_kernels = AskedLm(space.leaf_ngram, self._callback.address, np.zeros(1, ANSWER))
        self.begin()

    def begin(self) -> bool:
        self._states = [self._lm.start()]
        self._numbers: dict[Hashable, int] = {self._states[0]: 0}
        return True

    def score(self, history: int, leaf: int) -> tuple[float, int]:
        word = self._leaf_words.item(leaf)
        if word < len(self._space.lm.words):
            score, state = self._lm.score(self._states[history], word)
        else:
            score, state = self._lm.score(self._states[history], NO_WORD)
            score += float(self._space.leaf_ngram.entries["score"][leaf])
        number = self._numbers.setdefault(state, len(self._states))
        if number == len(self._states):
            self._states.append(state)
        return score, number

    def raise_failure(self) -> None:
        self._callback.raise_failure()

    def _answer(self, history: int, leaf: int) -> None:
        self.for_kernels.answer[0] = self.score(history, leaf)

    def finish(self, histories: NDArray[Any]) -> NDArray[Any]:
        return np.array([self._lm.finish(self._states[history]) for history in histories.tolist()])


def histories_for(space: SearchSpace) -> Histories:
    if isinstance(space.outside_lm, ProbingLm):
        return ProbingHistories(space, space.outside_lm)
    return OutsideHistories(space, space.outside_lm) if space.outside_lm else OwnHistories(space)
