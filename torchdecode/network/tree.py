"""Builds the prefix tree of a lexicon, at the level of tied HMM states, with triphones across word boundaries.

Phones that begin with the same tied states share them, and so do phones that end alike. That keeps small both the
fan-out of a word's last phone over its right neighbours and the fan-in of a first phone from its left ones.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchdecode.acoustic.topology import Hmm, Position, Topology
from torchdecode.language.lexicon import Pronunciation
from torchdecode.network.graph import ARC, LEAF, NO_LEAF, NODE, NOISE_WORD, SILENCE_WORD, START, Network

_NO_STATE = -1  # The start node's, which keeps it from merging with any other.


class _Link(NamedTuple):
    """A way into a phone of the same word."""

    target: int
    leaf: int = NO_LEAF


@dataclass(frozen=True, slots=True)  # As a tuple it would equal a _Link with the same two numbers.
class _Junction:
    """A way out of a word that ends in `left`, into every word that begins with `right`."""

    left: int
    right: int


class _Branch(NamedTuple):
    """A phone in context, and where it leads."""

    hmm: Hmm
    onward: Sequence[_Link | _Junction]


class _Node(NamedTuple):
    state: int
    loop: float
    arcs: tuple[tuple[_Link | _Junction, float], ...]


class _Leaf(NamedTuple):
    word: int
    phones: tuple[int, ...]
    score: float


def build_network(topology: Topology, pronunciations: Sequence[Sequence[Pronunciation]]) -> Network:
    """Build the network in which `pronunciations[word]` are the ways to say the LM's word of that id."""
    leaves = [
        _Leaf(word, entry.phones, entry.score) for word, entries in enumerate(pronunciations) for entry in entries
    ]
    return _TreeBuilder(topology, leaves).build()


class _TreeBuilder:
    """Makes nodes from the ends of words backwards, so that equal nodes can be merged as they are made."""

    def __init__(self, topology: Topology, leaves: list[_Leaf]) -> None:
        self.topology, self.silence = topology, topology.silence
        self.transitions = topology.transitions.tolist()
        self.hmm = functools.cache(topology.hmm)
        self.last_phones: dict[tuple[int, int, Position], list[int]] = {}
        self.leaves = sorted(leaves, key=self._depth_first_key)
        self.lefts = sorted({self.silence, *(topology.as_neighbour(leaf.phones[-1]) for leaf in leaves)})
        self.rights = sorted({self.silence, *(topology.as_neighbour(leaf.phones[0]) for leaf in leaves)})
        start = _Node(_NO_STATE, -math.inf, tuple((_Junction(self.silence, right), 0.0) for right in self.rights))
        self.node_ids = {start: START}
        self.junctions: dict[_Junction, list[_Link]] = defaultdict(list)

    def build(self) -> Network:
        self._add_first_phones(self._add_later_phones())
        self._add_one_phone_words()
        self._add_fillers()
        return self._flatten()

    def _depth_first_key(self, leaf: _Leaf) -> tuple[object, ...]:
        """Order siblings by their HMMs, so that the leaves below a shared state lie side by side."""
        phones = leaf.phones
        if len(phones) == 1:
            return phones
        # A first phone's states differ by left neighbour, its last state least: that one is the best to sort by.
        first_states = self.hmm(self.silence, phones[0], phones[1], Position.FIRST).states[::-1]
        inner = zip(phones, phones[1:], phones[2:], strict=False)
        return phones[0], first_states, phones[1], *[(self.hmm(*three, Position.INSIDE), three[2]) for three in inner]

    def _add_later_phones(self) -> dict[tuple[int, ...], list[_Link]]:
        """Add all but the words' first phones. Return the ways into the second phone, by the first two."""
        links: dict[tuple[int, ...], list[_Link]] = defaultdict(list)  # The ways into a prefix's last phone.
        followers: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for leaf, (_, phones, _) in enumerate(self.leaves):
            for length in range(2, len(phones) + 1):
                if phones[:length] not in links:
                    links[phones[:length]] = []
                    followers[phones[: length - 1]].append(phones[length - 1])
            if len(phones) > 1:
                links[phones] += (_Link(node, leaf) for node in self._last_phone(phones[-2], phones[-1], Position.LAST))
        for prefix in reversed(links):  # Longer prefixes were listed after their own.
            branches = [
                _Branch(self.hmm(prefix[-2], prefix[-1], right, Position.INSIDE), links[(*prefix, right)])
                for right in followers[prefix]
            ]
            links[prefix] += map(_Link, self._add_phone(branches))
        return {prefix: ways_in for prefix, ways_in in links.items() if len(prefix) == 2}

    def _add_first_phones(self, second_phones: dict[tuple[int, ...], list[_Link]]) -> None:
        for left in self.lefts:
            branches = defaultdict(list)
            for (first, second), onward in second_phones.items():
                branches[first].append(_Branch(self.hmm(left, first, second, Position.FIRST), onward))
            for first, group in branches.items():
                self._junction(left, first).extend(map(_Link, self._add_phone(group)))

    def _add_one_phone_words(self) -> None:
        for leaf, (_, phones, _) in enumerate(self.leaves):
            for left in self.lefts if len(phones) == 1 else ():
                nodes = self._last_phone(left, phones[0], Position.ALONE)
                self._junction(left, phones[0]).extend(_Link(node, leaf) for node in nodes)

    def _add_fillers(self) -> None:
        for phone in sorted({self.silence, *self.topology.fillers}):
            hmm = self.hmm(self.silence, phone, self.silence, Position.ALONE)
            (node,) = self._add_phone([_Branch(hmm, [_Junction(self.silence, right) for right in self.rights])])
            for left in self.lefts:
                self._junction(left, self.silence).append(_Link(node, len(self.leaves)))
            self.leaves.append(_Leaf(SILENCE_WORD if phone == self.silence else NOISE_WORD, (phone,), 0.0))

    def _junction(self, left: int, first: int) -> list[_Link]:
        return self.junctions[_Junction(left, self.topology.as_neighbour(first))]

    def _last_phone(self, left: int, phone: int, position: Position) -> list[int]:
        """Return the ways into a word's last phone, which all words that end alike share."""
        if (key := (left, phone, position)) not in self.last_phones:
            last = self.topology.as_neighbour(phone)
            self.last_phones[key] = self._add_phone(
                _Branch(self.hmm(left, phone, right, position), [_Junction(last, right)]) for right in self.rights
            )
        return self.last_phones[key]

    def _add_phone(self, branches: Iterable[_Branch]) -> list[int]:
        """Add the variants of one phone as a tree of states, and return its first nodes."""
        return [levels[0][0] for levels in self._add_states(branches, 0)]

    def _add_states(self, branches: Iterable[_Branch], depth: int) -> list[list[list[int]]]:
        """Add the states from `depth` on. Return, for each distinct state there, its subtree's nodes by level."""
        groups = defaultdict(list)
        for branch in branches:
            groups[branch.hmm.matrix, branch.hmm.states[depth]].append(branch)
        subtrees = []
        for (matrix, state), group in groups.items():
            loop, *forward, leave = self.transitions[matrix][depth][depth:]
            children = self._add_states(group, depth + 1) if forward else []
            levels = [[node for child in children for node in child[level]] for level in range(len(forward))]
            arcs: list[tuple[_Link | _Junction, float]] = [
                (_Link(node), weight)
                for nodes, weight in zip(levels, forward, strict=True)
                if weight > -math.inf
                for node in nodes
            ]
            if leave > -math.inf:
                arcs += ((way, leave) for branch in group for way in branch.onward)
            node = self.node_ids.setdefault(_Node(state, loop, tuple(arcs)), len(self.node_ids))
            subtrees.append([[node], *levels])
        return subtrees

    def _flatten(self) -> Network:
        nodes = []
        arcs: list[tuple[int, int, float, int]] = []
        spans: list[tuple[int, int]] = []
        for state, loop, ways in self.node_ids:
            first_arc, final, exits = len(arcs), -math.inf, []
            reach: list[int] = []
            for way, weight in ways:
                if isinstance(way, _Junction):
                    exits += [(target, 0, weight, leaf) for target, leaf in self.junctions[way]]
                    final = weight if way.right == self.silence else final
                else:
                    arcs.append((way.target, 0, weight, way.leaf))
                    reach += spans[way.target] if way.leaf == NO_LEAF else (way.leaf, way.leaf + 1)
            spans.append((min(reach, default=0), max(reach, default=0)))
            nodes.append((max(state, 0), loop, final, first_arc, len(arcs), len(arcs) + len(exits), *spans[-1]))
            arcs += exits
        leaves = np.array([(leaf.word, leaf.score) for leaf in self.leaves], LEAF)
        network = Network(np.array(nodes, NODE), np.array(arcs, ARC), leaves)
        network.arcs["state"] = network.nodes["state"][network.arcs["target"]]
        return network
