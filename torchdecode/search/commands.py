"""From a grammar's sentence to a command: its tags and slots, and the words of what the grammar does not spell out."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import TypeVar

from torchdecode.acoustic.model import Frames
from torchdecode.language.grammar.automaton import GARBAGE, Grammar
from torchdecode.results.records import Transcript, Word
from torchdecode.results.rewording import reworded
from torchdecode.results.sentence import Sentence, joined_slots
from torchdecode.search.core.result import Partial, Request
from torchdecode.search.core.search import Search, SearchState

Parsed = TypeVar("Parsed", bound=Sentence)


class CommandSearch:
    """A `Search` under a grammar. `free` is one with an LM, for its <GARBAGE> and for speech that is no match."""

    def __init__(self, search: Search, free: Search | None) -> None:
        assert search.space.grammar
        self._grammar = search.space.grammar
        self._search = search
        self._free = free
        self.space = search.space
        self.takes_batches = search.takes_batches

    def decode(self, batch: Frames, request: Request) -> list[Transcript]:
        found = self._search.decode(batch, request)
        free = self._free.decode(batch, request) if self._free and any(map(_has_free_speech, found)) else ()
        return [_command(self._grammar, *pair) for pair in itertools.zip_longest(found, free)]

    def start(self, stride: int | None = None) -> SearchState:
        return _CommandState(self._grammar, [search.start(stride) for search in (self._search, self._free) if search])


class _CommandState:
    """With an LM, its search gives the guesses and finds the pauses, since it follows any speech."""

    def __init__(self, grammar: Grammar, states: list[SearchState]) -> None:
        """states: the grammar's, and perhaps the LM's."""
        self._grammar = grammar
        self._states = states

    def accept(self, frames: Frames) -> None:
        for state in self._states:
            state.accept(frames)

    def partial(self) -> Partial:
        partial = self._states[-1].partial()
        words = tuple("..." if word == GARBAGE else word for word, _ in itertools.groupby(partial.words))
        return partial._replace(words=words if GARBAGE in partial.words else partial.words, stable=0)

    def take_back(self) -> Frames:
        return min((state.take_back() for state in self._states), key=len)

    def finish(self, request: Request) -> Transcript:
        found = self._states[0].finish(request)
        needs_free = len(self._states) > 1 and _has_free_speech(found)
        return _command(self._grammar, found, self._states[1].finish(request) if needs_free else None)

    def close(self) -> None:
        for state in self._states:
            state.close()


def _has_free_speech(found: Transcript) -> bool:
    return not found.matched or GARBAGE in found.text.split()


def _command(grammar: Grammar, found: Transcript, free: Transcript | None) -> Transcript:
    if not found.matched:
        return dataclasses.replace(free, matched=False) if free else found
    filled = _filled(found.words, free.words if free else ())
    best = _parsed(grammar, found, [" ".join(word.word for word in own) for own in filled])
    others = (
        _parsed(grammar, one, [word * (word != GARBAGE) for word in one.text.split()]) for one in found.details.others
    )
    distinct = {one.text: one for one in reversed(list(others)) if one.text != best.text}
    return reworded(best, itertools.chain(*filled), sorted(distinct.values(), key=lambda one: -one.score))


def _filled(words: Sequence[Word], free: Sequence[Word]) -> list[list[Word]]:
    """Return what each word is written as. Garbage takes the free words whose middles lie between its neighbours."""
    filled: list[list[Word]] = []
    begun = 0.0
    for word, following in itertools.zip_longest(words, words[1:]):
        if word.word != GARBAGE:
            filled.append([word])
            begun = word.end
            continue
        end = following.start if following else float("inf")
        inside = (one for one in free if begun <= (one.start + one.end) / 2 < end)
        is_last = not following or following.word != GARBAGE
        filled.append(
            [dataclasses.replace(one, start=max(one.start, begun), end=min(one.end, end)) for one in inside] * is_last
        )
    return filled


def _parsed(grammar: Grammar, sentence: Parsed, written: list[str]) -> Parsed:
    """written: for each of the grammar's words."""

    def text(places: range) -> str:
        return " ".join(filter(None, written[places.start : places.stop]))

    tags, rules = grammar.parse(sentence.text.split())
    slots = joined_slots((name.rpartition(".")[2], text(places)) for name, places in rules)
    return dataclasses.replace(sentence, text=text(range(len(written))), tags=tags, slots=slots)
