"""Spells out a word that the vocabulary lacks, a token at a time, under a letter n-gram of those that it has."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from torchdecode.acoustic.ctc.styles import BRACKETED
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.script import case_of
from torchdecode.search.space.network import NEW_WORD_LEAF, NO_LEAF, Joint, Kind, Leaf

_SPELLING_ARCS = 100_000  # About as many as spelling words out may take. The more tokens, the shorter its memory.
_ODD_LETTER = "\ufffd"  # A token such as <unk> counts as this one letter.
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


class Step(NamedTuple):
    """One token of a word that is spelled out."""

    token: int
    leaf: Leaf
    context: str  # What is remembered of the letters after it.


class Speller:
    """Without a vocabulary, spelling is the only way, and is free.

    `texts` are the words that its leaves name, from `first_word` on. Each token has two, or "a b" would count as the
    same sentence as "ab".
    """

    def __init__(self, tokens: Tokens, vocabulary: Sequence[str], first_word: int) -> None:
        self._tokens = tokens
        self._kind = Kind.UNKNOWN if vocabulary else Kind.WORD
        self._model = LetterModel(map(tokens.letters, vocabulary), _SPELLING_ARCS // tokens.columns)
        self._words = {token: first_word + 2 * number for number, token in enumerate(tokens.pieces)}
        recase = str if tokens.has_both_cases else case_of(vocabulary)
        bodies = (piece.body for piece in tokens.pieces.values())
        self.texts = [body if BRACKETED.fullmatch(body) else recase(body) for body in bodies for _ in range(2)]

    def word(self, token: int, joint: Joint) -> int:
        return self._words[token] + (joint == Joint.CONTINUED)

    def first(self, token: int) -> Step:
        score, following = self._advance(self._model.start, token)
        return Step(token, Leaf(self.word(token, Joint.SPACED), NEW_WORD_LEAF, score, self._kind), following)

    def later(self, contexts: Iterable[str], continuing: Sequence[int]) -> Mapping[str, Sequence[Step]]:
        """Return the steps from these contexts, and from every one that they lead to."""
        later: dict[str, list[Step]] = {}
        waiting = list(contexts)
        while waiting:
            context = waiting.pop()
            if context not in later:
                later[context] = [self._next(context, token) for token in continuing]
                waiting += (one.context for one in later[context])
        return later

    def _next(self, context: str, token: int) -> Step:
        score, following = self._advance(context, token)
        word = self.word(token, Joint.CONTINUED)
        leaf = Leaf(word, NO_LEAF, score - self._model.finish(context), Kind.FREE, joint=Joint.CONTINUED)
        return Step(token, leaf, following)

    def _advance(self, context: str, token: int) -> tuple[float, str]:
        """A word may stop after any step, so each pays for stopping, and the next gives that back."""
        body = self._tokens.pieces[token].body
        letters = _ODD_LETTER if BRACKETED.fullmatch(body) else self._tokens.letters(body)
        score, following = self._model.advance(context, letters)
        return score + self._model.finish(following), following
