"""What the graphs of a known text have in common, for HMMs and for CTC."""

from typing import NamedTuple

from torchdecode.search.trellis.graphs import START, Graph

NO_WORD = -1

Ways = list[tuple[int, float]]  # States, each with the weight of entering or of leaving it.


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
