"""What the builders of networks take, and the lists that they fill."""

from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from torchdecode.search.space.network import (
    ARC,
    GATE,
    LEAF,
    NO_LEAF,
    NODE,
    WAY_IN,
    CrossWord,
    Leaf,
    Network,
    Node,
)

MAIN = 0  # The place from which any word may follow.
ITSELF = -2  # As `lm_leaf`: whichever number the leaf gets.

Run = tuple[int, int]  # The first arc or leaf, and the one after the last.
NOTHING: Run = (0, 0)
Sounds = TypeVar("Sounds", str, tuple[int, ...])  # Letters for CTC, or phones for an HMM.


class Link(NamedTuple):
    target: int
    leaf: int = NO_LEAF
    weight: float = 0.0


class Entry(NamedTuple, Generic[Sounds]):
    """One way to say a word, and the place that it leads to."""

    sounds: Sounds
    leaf: Leaf
    following: int = MAIN
    static_look_ahead: float = 0.0


class Place(NamedTuple, Generic[Sounds]):
    """A point between words, with those that may come next. Only the middle of a phrase needs any but MAIN."""

    entries: list[Entry[Sounds]]
    static_look_ahead: float = 0.0


class Draft:
    """A network under construction. Given a `base`, it holds only what is added, and numbers that from base's end."""

    def __init__(self, base: Network | None = None) -> None:
        self.base = base
        self.first_node = len(base.nodes) if base else 0
        self._first_arc = len(base.arcs) if base else 0
        self._first_leaf = len(base.leaves) if base else 0
        self._nodes: list[tuple[int, float, int, int, int, int, int, int]] = []  # As Nodes, which are slow to make.
        self._arcs: list[tuple[int, int, float]] = []
        self._run_starts: list[int] = []
        self._leaves: list[Leaf] = []
        self._finals: list[float] = []
        self._static_look_aheads: list[float] = []
        self._gates: list[tuple[int, int, float]] = []

    def add_leaf(self, leaf: Leaf) -> int:
        number = self._first_leaf + len(self._leaves)
        self._leaves.append(leaf._replace(lm_leaf=number) if leaf.lm_leaf == ITSELF else leaf)
        return number

    def leaf(self, number: int) -> Leaf:
        return self._leaves[number - self._first_leaf]

    def add_arcs(self, links: Sequence[tuple[int, int, float]], junctions: Iterable[tuple[int, float]] = ()) -> Run:
        """Add a run of Links. `junctions` are those of MAIN that it crosses, each with its weight."""
        first = self._first_arc + len(self._arcs)
        self._arcs += links
        self._run_starts.append(first)
        for junction in junctions:
            self._gates.append((first, *junction))
        return (first, first + len(links)) if links else NOTHING

    def add_node(
        self,
        state: int,
        *,
        loop: float = 0.0,
        final: float = -np.inf,
        leaves: Run = NOTHING,
        static_look_ahead: float = 0.0,
        arcs: Run = NOTHING,
    ) -> int:
        """An addition's leaves are not the LM's, so its nodes have a static look-ahead and no range."""
        self._nodes.append((state, loop, *arcs, *NOTHING, *(NOTHING if self.base else leaves)))
        self._finals.append(final)
        self._static_look_aheads.append(static_look_ahead)
        return self.first_node + len(self._nodes) - 1

    def connect(self, node: int, *, arcs: Run = NOTHING, exits: Run = NOTHING) -> None:
        state, loop, *_, first_leaf, end_leaf = self._nodes[node - self.first_node]
        self._nodes[node - self.first_node] = (state, loop, *arcs, *exits, first_leaf, end_leaf)

    def add_exits_to(self, node: int, exits: Run) -> None:
        row = Node(*self._nodes[node - self.first_node])
        self.connect(node, arcs=(row.first_arc, row.end_arc), exits=exits)

    def network(self, *, sorts_arcs: bool = False) -> Network:
        """sorts_arcs: order each run by state."""
        nodes = np.array(self._nodes, NODE)
        links = np.array(self._arcs, [(name, ARC[name]) for name in Link._fields])
        arcs = np.zeros(len(links), ARC)
        arcs[list(Link._fields)] = links
        own = arcs["target"] >= self.first_node
        arcs["state"][own] = nodes["state"][arcs["target"][own] - self.first_node]
        if self.base:
            arcs["state"][~own] = self.base.nodes["state"][arcs["target"][~own]]
        if sorts_arcs:
            runs = np.searchsorted(self._run_starts, self._first_arc + np.arange(len(arcs)), "right")
            arcs = arcs[np.lexsort((arcs["state"], runs))]
        leaves = np.array([tuple(leaf) for leaf in self._leaves], LEAF)
        return Network(
            nodes, arcs, leaves, np.array(self._finals, np.float32), np.array(self._static_look_aheads, np.float32)
        )

    def cross_word(self, network: Network, ways_in: Iterable[tuple[int, int, int]] = ()) -> CrossWord:
        gates = np.array(self._gates, GATE)
        nodes = network.nodes
        gated = (nodes["first_exit"] < nodes["end_exit"]) & np.isin(nodes["first_exit"], gates["first_exit"])
        return CrossWord(gates, np.flatnonzero(gated).astype(np.uint32), np.array(list(ways_in), WAY_IN))
