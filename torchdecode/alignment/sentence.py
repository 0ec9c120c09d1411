"""The graph of one known sentence: alternate pronunciations, triphones across words, and optional silence."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from torchdecode.acoustic.topology import Hmm, Position, Topology
from torchdecode.alignment.spelling import TypedWord
from torchdecode.language.lexicon import Pronunciation
from torchdecode.results import AlignedWord, Phone
from torchdecode.trellis.graphs import START, Graph

_SILENCE_COST = 5.0
_GUESSED_PHONE_COST = 10.0  # Keeps a word without a pronunciation from taking its neighbours' sounds.
_NO_WORD = -1

_Exits = list[tuple[int, float]]  # States, each with the weight of leaving it.


class _Place(NamedTuple):
    """What a state stands for. `first_state` tells apart two uses of the same phone."""

    word: int
    phone: int
    first_state: int


class _Way(NamedTuple):
    """A way across a word boundary, open only between these two phones."""

    left: int
    right: int
    state: int
    weight: float


class SentenceGraph:
    def __init__(self, topology: Topology, words: Sequence[TypedWord]) -> None:
        self._topology, self._words, self._silence = topology, words, topology.silence
        self.graph, self._places = Graph(), [_Place(_NO_WORD, topology.silence, START)]
        exits = [_Way(self._silence, right, START, 0.0) for right in self._edge_phones(0, 0)]
        for number, word in enumerate(words):
            exits += self._add_silence(exits, number)
            entries, following = self._add_known(number) if word.pronunciations else self._add_unknown(number)
            self._join(exits, entries)
            exits = following
        exits += self._add_silence(exits, len(words))
        self.graph.finals = {way.state: way.weight for way in exits if way.right == self._silence}

    def timed_words(self, states: Sequence[int], times: Sequence[float]) -> tuple[AlignedWord, ...]:
        """Read a path. `times` has the start of each frame, and then the end of the last."""
        phones: list[list[Phone]] = [[] for _ in self._words]
        frame = 0
        for place, run in groupby(self._places[state] for state in states):
            start, frame = frame, frame + len(list(run))
            if place.word != _NO_WORD:
                name = self._topology.phones[place.phone]
                phones[place.word].append(Phone(phone=name, start=times[start], end=times[frame]))
        return tuple(
            AlignedWord(
                word=word.text, start=own[0].start, end=own[-1].end, phones=tuple(own), known=bool(word.pronunciations)
            )
            for word, own in zip(self._words, phones, strict=True)
        )

    def _edge_phones(self, number: int, end: int) -> list[int]:
        """Return what a word can look like from one side: its first (0) or last (-1) phones, or silence."""
        ways = self._words[number].pronunciations if 0 <= number < len(self._words) else []
        return sorted({self._silence, *(self._topology.as_neighbour(way.phones[end]) for way in ways)})

    def _join(self, exits: list[_Way], entries: list[_Way]) -> None:
        self.graph.arcs += (
            (out.state, into.state, out.weight + into.weight)
            for out in exits
            for into in entries
            if (out.left, out.right) == (into.left, into.right)
        )

    def _add_silence(self, before: list[_Way], number: int) -> list[_Way]:
        """Add the pause before word `number`. It can repeat, since its few states cannot follow a long one."""
        first, exits = self._add_phone(_NO_WORD, self._silence, self._topology.plain_hmm(self._silence))
        ways = [_Way(self._silence, right, *out) for right in self._edge_phones(number, 0) for out in exits]
        lefts = self._edge_phones(number - 1, -1)
        self._join(before + ways, [_Way(left, self._silence, first, -_SILENCE_COST) for left in lefts])
        return ways

    def _add_known(self, number: int) -> tuple[list[_Way], list[_Way]]:
        """Return the ways into and out of a word."""
        entries: list[_Way] = []
        exits: list[_Way] = []
        for pronunciation in {way.phones: way for way in self._words[number].pronunciations}.values():
            self._add_pronunciation(number, pronunciation, entries, exits)
        return entries, exits

    def _add_pronunciation(self, number: int, way: Pronunciation, entries: list[_Way], exits: list[_Way]) -> None:
        phones, arriving = way.phones, _Exits()
        for index, phone in enumerate(phones):
            is_first, is_last = index == 0, index == len(phones) - 1
            position = Position(is_first * Position.FIRST + is_last * Position.LAST)
            neighbour, leaving = self._topology.as_neighbour(phone), _Exits()
            for left in self._edge_phones(number - 1, -1) if is_first else [phones[index - 1]]:
                for right in self._edge_phones(number + 1, 0) if is_last else [phones[index + 1]]:
                    first, outs = self._add_phone(number, phone, self._topology.hmm(left, phone, right, position))
                    self.graph.arcs += ((state, first, weight) for state, weight in arriving)
                    leaving += outs
                    if is_first:
                        entries.append(_Way(left, neighbour, first, way.score))
                    if is_last:
                        exits += (_Way(neighbour, right, *out) for out in outs)
            arriving = leaving

    def _add_unknown(self, number: int) -> tuple[list[_Way], list[_Way]]:
        """Let a word be any phones at all. To its neighbours it looks like silence."""
        speech = [phone for phone in range(len(self._topology.phones)) if phone not in self._topology.fillers]
        loop = [self._add_phone(number, phone, self._topology.plain_hmm(phone)) for phone in speech]
        outs = [out for _, exits in loop for out in exits]
        self.graph.arcs += ((state, first, weight - _GUESSED_PHONE_COST) for first, _ in loop for state, weight in outs)
        lefts, rights = self._edge_phones(number - 1, -1), self._edge_phones(number + 1, 0)
        entries = [_Way(left, self._silence, first, 0.0) for left in lefts for first, _ in loop]
        return entries, [_Way(self._silence, right, *out) for right in rights for out in outs]

    def _add_phone(self, word: int, phone: int, hmm: Hmm) -> tuple[int, _Exits]:
        states, exits = [self.graph.add_state(label) for label in hmm.states], _Exits()
        self._places += [_Place(word, phone, states[0])] * len(states)
        for source, (*onward, leave) in zip(states, self._topology.transitions[hmm.matrix].tolist(), strict=True):
            self.graph.arcs += ((source, *arc) for arc in zip(states, onward, strict=True) if arc[1] > -math.inf)
            if leave > -math.inf:
                exits.append((source, leave))
        return states[0], exits
