"""Builds the prefix tree of a lexicon, at the level of tied HMM states, with triphones across word boundaries.

Phones that begin with the same tied states share them, and so do phones that end alike. That keeps small both the
fan-out of a word's last phone over its right neighbours and the fan-in of a first phone from its left ones.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchdecode.acoustic.hmm.topology import Hmm, Position, Topology
from torchdecode.search.space.draft import MAIN, NOTHING, Draft, Entry, Link, Place, Run
from torchdecode.search.space.network import NO_LEAF, CrossWord, Kind, Leaf, Network

Phones = tuple[int, ...]


class _Junction(NamedTuple):
    """A way out of a word that ends in `left`, into every word of a place that begins with `right`."""

    place: int
    left: int
    right: int


# There are a million of these, and plain tuples are made several times as fast as named ones.
_Arcs = tuple[tuple[int, int, float], ...]  # As Links.
_Exits = tuple[tuple[_Junction, float], ...]
_Below = tuple[Run, float]  # The leaves that can follow, and their best static look-ahead.


class _Branch(NamedTuple):
    """A phone in context, and where it leads: on in its word, or out of it."""

    hmm: Hmm
    links: Sequence[Link] = ()
    junctions: Sequence[_Junction] = ()


class _Moves(NamedTuple):
    """The weights of what one state of an HMM can do."""

    loop: float
    forward: list[tuple[int, float]]  # Each with how many states it skips.
    leave: float


def _moves(weights: list[float]) -> _Moves:
    loop, *forward, leave = weights
    return _Moves(loop, [(skipped, weight) for skipped, weight in enumerate(forward) if weight > -math.inf], leave)


def build_hmm_tree(topology: Topology, entries: list[Entry[Phones]], draft: Draft) -> tuple[Network, CrossWord]:
    builder = _TreeBuilder(topology, [Place(entries)], draft)
    builder.add_start()
    builder.add_places()
    builder.add_exits()
    network = draft.network()
    junctions = builder.main_junctions()
    ways_in = ((junction, link.target, link.leaf) for junction in sorted(junctions) for link in junctions[junction])
    return network, draft.cross_word(network, ways_in)


def add_hmm_phrases(
    topology: Topology, places: Sequence[Place[Phones]], draft: Draft, cross_word: CrossWord
) -> dict[int, list[Link]]:
    """Add phrases to a finished tree, and return the ways into them from each of its junctions."""
    builder = _TreeBuilder(topology, places, draft, cross_word)
    builder.add_places()
    builder.add_exits()
    return builder.main_junctions()


class _TreeBuilder:
    """Makes nodes from the ends of words backwards, so that equal nodes can be merged as they are made."""

    def __init__(
        self, topology: Topology, places: Sequence[Place[Phones]], draft: Draft, cross_word: CrossWord | None = None
    ) -> None:
        self.topology = topology
        self.silence = topology.silence
        self.places = places
        self.draft = draft
        matrices = topology.transitions.tolist()
        self.moves = [[_moves(row[depth:]) for depth, row in enumerate(matrix)] for matrix in matrices]
        self.hmm = functools.cache(topology.hmm)
        self.last_phones: dict[tuple[int, int, Position, int], list[int]] = {}
        self.node_ids: dict[tuple[int, float, _Arcs, _Exits], int] = {}  # By state, loop, arcs and exits.
        self.below: dict[int, _Below] = {}
        self.exits: dict[int, _Exits] = {}
        self.junctions: dict[_Junction, list[Link]] = defaultdict(list)
        self.below_leaf: dict[int, _Below] = {}
        self.lefts, self.rights = ([{self.silence} for _ in places] for _ in range(2))
        for number, place in enumerate(places):
            for entry in place.entries:
                self.rights[number].add(topology.as_neighbour(entry.sounds[0]))
                self.lefts[entry.following].add(topology.as_neighbour(entry.sounds[-1]))
        self.old_ways_in = cross_word.ways_in if cross_word else None
        if cross_word:
            self.old_junctions = np.ascontiguousarray(cross_word.ways_in["junction"])
            lefts, rights = np.divmod(np.unique(self.old_junctions), len(topology.phones))
            self.lefts[MAIN] = set(lefts.tolist())
            self.rights[MAIN] = set(rights.tolist())

    def add_start(self) -> None:
        self._new_node(0, -math.inf, (), tuple((junction, 0.0) for junction in self._after_pause(MAIN)))

    def add_places(self) -> None:
        for number, place in enumerate(self.places):
            entries = {self.draft.add_leaf(entry.leaf): entry for entry in sorted(place.entries, key=self._depth_first)}
            self.below_leaf |= {leaf: ((leaf, leaf + 1), entry.static_look_ahead) for leaf, entry in entries.items()}
            self._add_first_phones(number, self._add_later_phones(entries))
            self._add_one_phone_words(number, entries)
            if number != MAIN or self.old_ways_in is None:
                self._add_fillers(number)

    def main_junctions(self) -> dict[int, list[Link]]:
        return {self._number(junction): links for junction, links in self.junctions.items() if junction.place == MAIN}

    def _number(self, junction: _Junction) -> int:
        return junction.left * len(self.topology.phones) + junction.right

    def _depth_first(self, entry: Entry[Phones]) -> tuple[object, ...]:
        """Order siblings by their HMMs, so that the leaves below a shared state lie side by side."""
        phones = entry.sounds
        if len(phones) == 1:
            return phones
        # A first phone's states differ by left neighbour, its last state least: that one is the best to sort by.
        first_states = self.hmm(self.silence, phones[0], phones[1], Position.FIRST).states[::-1]
        triphones = zip(phones, phones[1:], phones[2:], strict=False)
        inner = [(self.hmm(left, phone, right, Position.INSIDE), right) for left, phone, right in triphones]
        return phones[0], first_states, phones[1], *inner

    def _add_later_phones(self, entries: dict[int, Entry[Phones]]) -> dict[Phones, list[Link]]:
        """Add all but the words' first phones. Return the ways into the second phone, by the first two."""
        links: dict[Phones, list[Link]] = defaultdict(list)  # The ways into a prefix's last phone.
        followers: dict[Phones, list[int]] = defaultdict(list)
        for leaf, entry in entries.items():
            phones = entry.sounds
            for length in range(2, len(phones) + 1):
                if phones[:length] not in links:
                    links[phones[:length]] = []
                    followers[phones[: length - 1]].append(phones[length - 1])
            if len(phones) > 1:
                nodes = self._last_phone(phones[-2], phones[-1], Position.LAST, entry.following)
                links[phones] += (Link(node, leaf) for node in nodes)
        for prefix in reversed(links):  # Longer prefixes were listed after their own.
            branches = [
                _Branch(self.hmm(prefix[-2], prefix[-1], right, Position.INSIDE), links[(*prefix, right)])
                for right in followers[prefix]
            ]
            links[prefix] += map(Link, self._add_phone(branches))
        return {prefix: ways_in for prefix, ways_in in links.items() if len(prefix) == 2}

    def _add_first_phones(self, place: int, second_phones: dict[Phones, list[Link]]) -> None:
        for left in sorted(self.lefts[place]):
            branches = defaultdict(list)
            for (first, second), onward in second_phones.items():
                branches[first].append(_Branch(self.hmm(left, first, second, Position.FIRST), onward))
            for first, group in branches.items():
                self.junctions[self._junction(place, left, first)] += map(Link, self._add_phone(group))

    def _add_one_phone_words(self, place: int, entries: dict[int, Entry[Phones]]) -> None:
        for leaf, entry in entries.items():
            if len(entry.sounds) != 1:
                continue
            (phone,) = entry.sounds
            for left in sorted(self.lefts[place]):
                nodes = self._last_phone(left, phone, Position.ALONE, entry.following)
                self.junctions[self._junction(place, left, phone)] += (Link(node, leaf) for node in nodes)

    def _add_fillers(self, place: int) -> None:
        for phone in sorted({self.silence, *self.topology.fillers}):
            hmm = self.hmm(self.silence, phone, self.silence, Position.ALONE)
            (node,) = self._add_phone([_Branch(hmm, (), self._after_pause(place))])
            leaf = self.draft.add_leaf(Leaf(kind=Kind.SILENCE if phone == self.silence else Kind.NOISE))
            for left in sorted(self.lefts[place]):
                self.junctions[_Junction(place, left, self.silence)].append(Link(node, leaf))

    def _after_pause(self, place: int) -> list[_Junction]:
        return [_Junction(place, self.silence, right) for right in sorted(self.rights[place])]

    def _junction(self, place: int, last: int, first: int) -> _Junction:
        """A phone for which the finished tree has no junction looks like silence to its neighbour there."""
        left = self.topology.as_neighbour(last)
        right = self.topology.as_neighbour(first)
        return _Junction(
            place,
            left if left in self.lefts[place] else self.silence,
            right if right in self.rights[place] else self.silence,
        )

    def _last_phone(self, left: int, phone: int, position: Position, following: int) -> list[int]:
        """Return the ways into a word's last phone, which all words that end alike share."""
        key = left, phone, position, following
        if key not in self.last_phones:
            self.last_phones[key] = self._add_phone(
                _Branch(self.hmm(left, phone, right, position), (), [self._junction(following, phone, right)])
                for right in sorted(self.rights[following])
            )
        return self.last_phones[key]

    def _add_phone(self, branches: Iterable[_Branch]) -> list[int]:
        """Add the variants of one phone as a tree of states, and return its first nodes."""
        variants = list(branches)
        if len(variants) == 1:  # The usual case, which needs no grouping.
            return [self._add_chain(variants)]
        return [root for (root,), *_ in self._add_states(variants, 0)]

    def _add_chain(self, alone: list[_Branch]) -> int:
        matrix, states = alone[0].hmm
        later: list[list[int]] = []
        for state, moves in zip(states[::-1], self.moves[matrix][::-1], strict=True):
            later.insert(0, [self._node(state, moves, later, alone)])
        return later[0][0]

    def _add_states(self, branches: list[_Branch], depth: int) -> list[list[list[int]]]:
        """Add the states from `depth` on. Return, for each distinct state there, its subtree's nodes by level."""
        groups = defaultdict(list)
        for branch in branches:
            groups[branch.hmm.matrix, branch.hmm.states[depth]].append(branch)
        subtrees = []
        for (matrix, state), group in groups.items():
            children = self._add_states(group, depth + 1) if depth + 1 < len(self.moves[matrix]) else []
            later = children[0] if len(children) == 1 else [[*chain(*level)] for level in zip(*children, strict=True)]
            subtrees.append([[self._node(state, self.moves[matrix][depth], later, group)], *later])
        return subtrees

    def _node(self, state: int, moves: _Moves, later: list[list[int]], branches: list[_Branch]) -> int:
        """Find or make a state's node. `later` are the nodes of its phone's later states, by level."""
        loop, forward, leave = moves
        arcs = [(node, NO_LEAF, weight) for skipped, weight in forward for node in later[skipped]]
        exits: _Exits = ()
        if leave > -math.inf:
            arcs += [(target, leaf, leave) for branch in branches for target, leaf, _ in branch.links]
            exits = tuple([(junction, leave) for branch in branches for junction in branch.junctions])
        key = state, loop, tuple(arcs), exits
        node = self.node_ids.get(key)
        if node is None:
            node = self.node_ids[key] = self._new_node(*key)
        return node

    def _new_node(self, state: int, loop: float, arcs: _Arcs, exits: _Exits) -> int:
        leaves, look_ahead = below = self._below(arcs, exits)
        final = -math.inf
        for junction, weight in exits:
            if (junction.place, junction.right) == (MAIN, self.silence):  # A recording may end where a pause may begin.
                final = max(final, weight)
        run = self.draft.add_arcs(arcs)
        node = self.draft.add_node(state, loop=loop, final=final, leaves=leaves, static_look_ahead=look_ahead, arcs=run)
        self.below[node] = below
        if exits:
            self.exits[node] = exits
        return node

    def _below(self, arcs: _Arcs, exits: _Exits) -> _Below:
        each = [self.below[target] if leaf == NO_LEAF else self.below_leaf[leaf] for target, leaf, _ in arcs]
        if len(each) == 1 and not exits:
            return each[0]
        bounds = [bound for leaves, _ in each for bound in leaves]
        look_aheads = [look_ahead for _, look_ahead in each]
        look_aheads += [self.places[junction.place].static_look_ahead for junction, _ in exits]
        return (min(bounds), max(bounds)) if bounds else NOTHING, max(look_aheads, default=0.0)

    def add_exits(self) -> None:
        """They come last, since they lead to the beginnings of all words."""
        run_of = functools.cache(self._add_exits)
        for node, exits in self.exits.items():
            self.draft.add_exits_to(node, run_of(exits))

    def _add_exits(self, exits: _Exits) -> Run:
        links = [(target, leaf, weight) for way, weight in exits for target, leaf, _ in self._ways_in(way)]
        return self.draft.add_arcs(links, ((self._number(way), weight) for way, weight in exits if way.place == MAIN))

    def _ways_in(self, junction: _Junction) -> list[Link]:
        if self.old_ways_in is None or junction.place != MAIN:
            return self.junctions[junction]
        first, end = self.old_junctions.searchsorted(np.array([0, 1], np.uint32) + self._number(junction))
        old = [Link(target, leaf) for _, target, leaf in self.old_ways_in[first:end].tolist()]
        return old + self.junctions[junction]
