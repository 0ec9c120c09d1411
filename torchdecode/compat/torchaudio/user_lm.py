"""Language models that users write in Python."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torchdecode.base.errors import ArgumentError
from torchdecode.language.lm.ngram import NATS_PER_LOG10, NGram


class CTCDecoderLMState:
    """A node in the tree of word sequences. Any other hashable value can be a state too."""

    def __init__(self) -> None:
        self.children: dict[int, CTCDecoderLMState] = {}

    def child(self, usr_index: int) -> "CTCDecoderLMState":
        """Return the state after one more word, which is the same one every time."""
        if usr_index not in self.children:
            self.children[usr_index] = CTCDecoderLMState()
        return self.children[usr_index]


class CTCDecoderLM(ABC):
    """What `ctc_decoder` asks of an LM. Scores are multiplied by `lm_weight` as they are."""

    @abstractmethod
    def start(self, start_with_nothing: bool) -> Any:
        """Return the state at the start of a sentence."""

    @abstractmethod
    def score(self, state: Any, usr_token_idx: int) -> tuple[Any, float]:
        """Return the state after a word, or after a token if there is no lexicon, and its score."""

    @abstractmethod
    def finish(self, state: Any) -> tuple[Any, float]:
        """Return a last state, and the score of ending the sentence."""


class UserLm:
    """Makes an `OutsideLm` of one. Its scores count as base-10 logs, since they share a weight with KenLM's."""

    def __init__(self, lm: Any) -> None:
        if missing := [name for name in ("start", "score", "finish") if not callable(getattr(lm, name, None))]:
            raise ArgumentError(f"lm must be a file, None or an object with a {missing[0]} method, got {lm!r}")
        self._lm = lm

    def unigrams(self, words: Sequence[str]) -> NGram:
        start = self.start()
        return NGram.of_unigrams(words, [self.score(start, word)[0] for word in range(len(words))])

    def start(self) -> Any:
        return self._lm.start(False)

    def score(self, state: Any, word: int) -> tuple[float, Any]:
        following, score = self._lm.score(state, word)
        return _in_nats(score), following

    def finish(self, state: Any) -> float:
        _, score = self._lm.finish(state)
        return _in_nats(score)


def _in_nats(score: Any) -> float:
    if not float(score) < math.inf:
        raise ArgumentError(f"the LM gave the score {float(score)}")
    return NATS_PER_LOG10 * float(score)
