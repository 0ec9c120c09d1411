"""How probable a spelling is, judging by the words of a vocabulary."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

EDGE = " "  # Before a word's first letter, and after its last.
_LONGEST_CONTEXT = 3  # In letters. Each context costs the network a node for every token.


class LetterModel:
    """A Witten-Bell n-gram of letters. It keeps only the commonest contexts, so their lengths vary."""

    def __init__(self, words: Iterable[str], most_contexts: int) -> None:
        padded = [EDGE + word + EDGE for word in set(words)]
        followers: dict[str, dict[str, int]] = defaultdict(dict, {"": {}})
        for length in range(_LONGEST_CONTEXT + 1):
            ngrams = (word[end - length : end + 1] for word in padded for end in range(max(length, 1), len(word)))
            for ngram, count in Counter(ngrams).items():
                followers[ngram[:-1]][ngram[-1]] = count
        totals = {context: sum(counts.values()) for context, counts in followers.items()}
        kept = sorted(totals, key=lambda context: (-totals[context], len(context), context))[: max(most_contexts, 1)]
        self._contexts = {context: (followers[context], totals[context]) for context in kept}
        self._probabilities: dict[tuple[str, str], float] = {}
        self.start = self._longest_known(EDGE)

    def advance(self, context: str, letters: str) -> tuple[float, str]:
        """Return ln P(letters | context), and the context after them."""
        score = 0.0
        for letter in letters:
            score += math.log(self._probability(context, letter))
            context = self._longest_known(context + letter)
        return score, context

    def finish(self, context: str) -> float:
        return math.log(self._probability(context, EDGE))

    def _probability(self, context: str, letter: str) -> float:
        if (context, letter) not in self._probabilities:
            self._probabilities[context, letter] = self._interpolate(context, letter)
        return self._probabilities[context, letter]

    def _interpolate(self, context: str, letter: str) -> float:
        counts, total = self._contexts[context]
        shorter = self._probability(context[1:], letter) if context else 1 / (len(counts) + 1)
        return (counts.get(letter, 0) + len(counts) * shorter) / (total + len(counts)) if total else shorter

    def _longest_known(self, context: str) -> str:
        while context not in self._contexts:
            context = context[1:]
        return context
