"""A known text as a graph, with the detours that a loose alignment may take."""

from collections.abc import Sequence
from typing import NamedTuple

from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.trellis.graphs import START, Graph

NO_WORD = -1
WILDCARD = "*"  # The phone of a word that is aligned by sound alone.

Ways = list[tuple[int, float]]  # States, each with the weight of entering or of leaving it.
_STRIDES = (1, 4, 16, 64)  # Every arc takes a frame, so a skip goes on by this many words at a time.
# As shares of a detour's cost:
_EACH_SKIPPED_WORD = 0.025  # Enough to prefer the nearer of two like passages.
_REPLACING = 0.5  # Speech without a text, where words were skipped.
_LEAVING_OUT_AN_ASIDE = -0.25  # It is usually not said, and should not be taken for a noise.


class StateOwner(NamedTuple):
    """What a state stands for. `first_state` tells apart two uses of the same phone."""

    word: int
    phone: str
    first_state: int


class Boundary(NamedTuple):
    """The place before a word, or after the last. It lists the ways on which a pause could come there."""

    word_exits: Ways
    pause_entries: Ways
    pause_exits: Ways
    word_entries: Ways

    @property
    def arrivals(self) -> Ways:
        return self.word_exits + self.pause_exits

    @property
    def departures(self) -> Ways:
        return self.pause_entries + self.word_entries


class TextGraph:
    def __init__(self) -> None:
        self.graph = Graph()
        self.owners = [StateOwner(NO_WORD, "", START)]
        self.boundaries: list[Boundary] = []

    def add_state(self, label: int, word: int = NO_WORD, phone: str = "") -> int:
        state = self.graph.add_state(label)
        self.owners.append(StateOwner(word, phone, state))
        return state

    def connect(self, sources: Ways, targets: Ways, cost: float = 0.0) -> None:
        self.graph.arcs += (
            (source, target, leaving + entering - cost) for source, leaving in sources for target, entering in targets
        )


def let_asides_go_unsaid(text: TextGraph, words: Sequence[SpokenWord], cost: float) -> None:
    """A run of optional words may be passed whole or word by word, from pause to pause."""
    first = None
    for number, word in enumerate(words):
        if not word.is_optional:
            first = None
            continue
        first = number if first is None else first
        for start in {first, number}:
            pause = text.boundaries[number + 1].pause_entries
            text.connect(text.boundaries[start].arrivals, pause, _LEAVING_OUT_AN_ASIDE * cost)


def add_unwritten(text: TextGraph, filler: int, cost: float) -> list[Ways]:
    """Let any speech come at each boundary. Return those states."""
    loops = [[(text.add_state(filler), 0.0)] for _ in text.boundaries]
    for boundary, loop in zip(text.boundaries, loops, strict=True):
        text.connect(boundary.arrivals, loop, cost)
        text.connect(loop, loop + boundary.departures)
    text.graph.finals |= loops[-1]
    return loops


def add_skips(text: TextGraph, unwritten: list[Ways], filler: int, cost: float) -> None:
    """Let any run of words be left out, at the start and at the end too."""
    word_cost = _EACH_SKIPPED_WORD * cost
    skipping = [[], *([(text.add_state(filler), 0.0)] for _ in text.boundaries[1:])]
    for place, boundary in enumerate(text.boundaries[1:], 1):
        text.connect(text.boundaries[place - 1].arrivals + unwritten[place - 1], skipping[place], cost + word_cost)
        text.connect([(START, 0.0)], skipping[place] + boundary.departures, cost + place * word_cost)
        for stride in _STRIDES:
            text.connect(skipping[max(place - stride, 0)], skipping[place], stride * word_cost)
        text.connect(skipping[place], boundary.departures)
        text.connect(skipping[place], unwritten[place], _REPLACING * cost)
    text.graph.finals |= skipping[-1]
    for boundary, loop in zip(text.boundaries[:-1], unwritten, strict=False):
        text.graph.finals |= {state: weight - cost for state, weight in boundary.arrivals + loop}
