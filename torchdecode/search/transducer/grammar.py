"""A grammar, matched with the words that a transducer writes. The result has the grammar's own words."""

import functools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.language.grammar.automaton import GARBAGE
from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.language.lm.ngram import MARKERS, NGram
from torchdecode.language.written.readings import readings
from torchdecode.language.written.sayings import Saying, bare, sayings
from torchdecode.search.transducer.language import Step

_REMEMBERED_STATES = 1024
_GARBAGE_COST = 1.0  # For each word, so that one which the grammar has is taken as that.


class _Place(NamedTuple):
    """A word of the grammar can take several of the model's, and the other way round."""

    history: int  # In the grammar's n-gram.
    rest: Saying = ()  # What is still to be said of the last word.
    unwritten: tuple[str, ...] = ()  # The grammar's words since both last ended one together,
    covers: int = 0  # and the number of the model's.


class _Next(NamedTuple):
    words: dict[str, list[tuple[int, Saying]]]  # The words that may come and the rest of them, by what is said first.
    beginnings: frozenset[str]
    has_garbage: bool


class GrammarWords:
    """A `Language`. lm: the grammar as an n-gram."""

    def __init__(self, lm: NGram, language: str | None) -> None:
        self._lm = lm
        self._language = language
        self.start: Hashable = _Place(lm.start())
        self._next = functools.lru_cache(_REMEMBERED_STATES)(self._find_next)

    def steps(self, state: Any, word: str) -> list[Step]:
        steps = []
        if self._may_be_garbage(state):
            score, history = self._lm.score(state.history, self._lm.word_ids[GARBAGE])
            steps.append(Step(_Place(history), (GARBAGE,), lm=score, penalty=-_GARBAGE_COST))
        for saying in sayings(word, self._language):
            for score, place in self._say(state._replace(covers=state.covers + 1), saying):
                if place.rest:
                    steps.append(Step(place, (), lm=score))
                else:
                    steps.append(Step(_Place(place.history), place.unwritten, place.covers, score, words=1))
        return steps

    def hope(self, state: Any, begun: str) -> float:
        if self._may_be_garbage(state) or readings(begun):
            return 0.0  # A number's first digits say nothing of its first word.
        *whole, letters = bare(begun).split(" ")
        for _, place in self._say(state, tuple(whole)):
            if place.rest[0].startswith(letters) if place.rest else letters in self._next(place.history).beginnings:
                return 0.0
        return -math.inf

    def finish(self, state: Any) -> float:
        return -math.inf if state.rest else self._lm.finish(state.history)

    def useless_tokens(self, tokens: Tokens) -> list[int]:
        """Return those whose letters no word has."""
        if GARBAGE in self._lm.word_ids:
            return []
        words = (word for word in self._lm.words if word not in MARKERS)
        text = " ".join(" ".join(saying) for word in words for saying in sayings(word, self._language))
        return [token for token, one in tokens.pieces.items() if bare(one.body) not in text and not readings(one.body)]

    def _may_be_garbage(self, place: _Place) -> bool:
        return not place.rest and self._next(place.history).has_garbage

    def _say(self, place: _Place, saying: Saying) -> Iterator[tuple[float, _Place]]:
        if not saying:
            yield 0.0, place
        elif place.rest:
            if place.rest[0] == saying[0]:
                yield from self._say(place._replace(rest=place.rest[1:]), saying[1:])
        else:
            for word, rest in self._next(place.history).words.get(saying[0], ()):
                score, history = self._lm.score(place.history, word)
                following = _Place(history, rest, (*place.unwritten, self._lm.words[word]), place.covers)
                yield from ((score + later, end) for later, end in self._say(following, saying[1:]))

    def _find_next(self, history: int) -> _Next:
        arrays = self._lm.arrays
        if arrays.backoff_state[history] != EMPTY_HISTORY:  # That of a word, which backs off to its state for free.
            return self._next(arrays.backoff_state.item(history))
        words = defaultdict(list)
        following = arrays.entry_word[slice(*arrays.first_entry[history : history + 2])].tolist()
        for word in following:
            ways = () if self._lm.words[word] in (*MARKERS, GARBAGE) else sayings(self._lm.words[word], self._language)
            for first, *rest in filter(None, ways):
                words[first].append((word, tuple(rest)))
        beginnings = frozenset(["", *(word[:end] for word in words for end in range(1, len(word) + 1))])
        return _Next(words, beginnings, self._lm.word_ids.get(GARBAGE) in following)
