"""The interface of a language model that is not held in our arrays."""

from collections.abc import Hashable
from typing import Any, Protocol

NO_WORD = -1  # As a word: any that the vocabulary lacks.


class OutsideLm(Protocol):
    """An LM that can only be asked, in Python. Scores are natural logs, and equal states merge."""

    def start(self) -> Hashable: ...

    def score(self, state: Any, word: int) -> tuple[float, Hashable]:
        """Return ln P(word | state) and the state after it. For NO_WORD, that is the cost of backing off."""

    def finish(self, state: Any) -> float: ...
