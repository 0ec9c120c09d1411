"""The graph of one known sentence: alternate pronunciations, triphones across words, and optional silence."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchdecode.acoustic.hmm.topology import Hmm, Position, Topology
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.columns import Extra
from torchdecode.search.forced.text_graph import NO_WORD, WILDCARD, Boundary, StateOwner, TextGraph, Ways
from torchdecode.search.trellis.graphs import START

_SILENCE_COST = 5.0  # As in the searches. It keeps the closure of a stop from passing for a pause.
_LEAST_FRAMES = 3  # Of a word without a pronunciation: those of one phone.

_FIRST, _LAST = 0, -1  # The edges of a word.


class _Crossing(NamedTuple):
    """A way across a word boundary, open only between these two phones."""

    left: int
    right: int
    state: int
    weight: float


class SentenceGraph(TextGraph):
    def __init__(
        self, topology: Topology, words: Sequence[SpokenWord], before: Sequence[int] = (), after: Sequence[int] = ()
    ) -> None:
        """before, after: phones that may lie beside the sentence, as silence may."""
        super().__init__()
        self._topology = topology
        self._words = words
        self._silence = topology.silence
        self._outside = {_LAST: before, _FIRST: after}
        exits = [_Crossing(self._silence, right, START, 0.0) for right in self._edge_phones(0, _FIRST)]
        for number, word in enumerate(words):
            pause = self._add_silence(exits, number)
            entries, following = self._add_known(number) if word.variants else self._add_unknown(number)
            self._join(exits + pause, entries)
            after_pause = (way for way in entries if way.left == self._silence or number == 0)
            self.boundaries[-1].word_entries.extend(_ways(after_pause))
            exits = following
        self._add_silence(exits, len(words))
        self.graph.finals = dict(self.boundaries[-1].arrivals)

    def _edge_phones(self, number: int, edge: int) -> list[int]:
        """Return what a word can look like from one side: the phones at that edge, or silence."""
        is_inside = 0 <= number < len(self._words)
        phones = [one.sounds[edge] for one in self._words[number].variants] if is_inside else self._outside[edge]
        return sorted({self._silence, *map(self._topology.as_neighbour, phones)})

    def _join(self, exits: list[_Crossing], entries: list[_Crossing]) -> None:
        self.graph.arcs += (
            (out.state, into.state, out.weight + into.weight)
            for out in exits
            for into in entries
            if (out.left, out.right) == (into.left, into.right)
        )

    def _add_silence(self, before: list[_Crossing], number: int) -> list[_Crossing]:
        """Add the pause before word `number`. It can repeat, since its few states cannot follow a long one."""
        first, exits = self._add_phone(NO_WORD, self._silence, self._topology.plain_hmm(self._silence))
        ways = [_Crossing(self._silence, right, *out) for right in self._edge_phones(number, _FIRST) for out in exits]
        lefts = self._edge_phones(number - 1, _LAST)
        self._join(before + ways, [_Crossing(left, self._silence, first, -_SILENCE_COST) for left in lefts])
        before_pause = (way for way in before if way.right == self._silence or number == len(self._words))
        self.boundaries.append(Boundary(_ways(before_pause), [(first, -_SILENCE_COST)], exits, []))
        return ways

    def _add_known(self, number: int) -> tuple[list[_Crossing], list[_Crossing]]:
        """Return the ways into and out of a word."""
        entries: list[_Crossing] = []
        exits: list[_Crossing] = []
        for pronunciation in self._words[number].variants:
            self._add_pronunciation(number, pronunciation, entries, exits)
        return entries, exits

    def _add_pronunciation(
        self, number: int, variant: Variant, entries: list[_Crossing], exits: list[_Crossing]
    ) -> None:
        phones = variant.sounds
        arriving = Ways()
        for index, phone in enumerate(phones):
            is_first = index == 0
            is_last = index == len(phones) - 1
            position = Position.of(index, len(phones))
            neighbour = self._topology.as_neighbour(phone)
            leaving = Ways()
            for left in self._edge_phones(number - 1, _LAST) if is_first else [phones[index - 1]]:
                for right in self._edge_phones(number + 1, _FIRST) if is_last else [phones[index + 1]]:
                    first, outs = self._add_phone(number, phone, self._topology.hmm(left, phone, right, position))
                    self.graph.arcs += ((state, first, weight) for state, weight in arriving)
                    leaving += outs
                    if is_first:
                        entries.append(_Crossing(left, neighbour, first, variant.score))
                    if is_last:
                        exits += (_Crossing(neighbour, right, *out) for out in outs)
            arriving = leaving

    def _add_unknown(self, number: int) -> tuple[list[_Crossing], list[_Crossing]]:
        """Let a word be any speech, by the extra columns. To its neighbours it looks like silence."""
        states = [self.add_state(Extra.WILDCARD.of(self._topology), number, WILDCARD) for _ in range(_LEAST_FRAMES)]
        self.owners[states[0] :] = [self.owners[states[0]]] * len(states)
        self.graph.arcs += ((*pair, 0.0) for pair in itertools.pairwise([*states, states[-1]]))
        entries = [_Crossing(left, self._silence, states[0], 0.0) for left in self._edge_phones(number - 1, _LAST)]
        return entries, [
            _Crossing(self._silence, right, states[-1], 0.0) for right in self._edge_phones(number + 1, _FIRST)
        ]

    def _add_phone(self, word: int, phone: int, hmm: Hmm) -> tuple[int, Ways]:
        states = [self.graph.add_state(label) for label in hmm.states]
        exits = Ways()
        self.owners += [StateOwner(word, self._topology.phones[phone], states[0])] * len(states)
        for source, (*onward, leave) in zip(states, self._topology.transitions[hmm.matrix].tolist(), strict=True):
            for target, weight in zip(states, onward, strict=True):
                if weight > -math.inf:
                    self.graph.arcs.append((source, target, weight))
            if leave > -math.inf:
                exits.append((source, leave))
        return states[0], exits


def _ways(crossings: Iterable[_Crossing]) -> Ways:
    return list(dict.fromkeys((way.state, way.weight) for way in crossings))
