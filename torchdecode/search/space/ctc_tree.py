"""Builds the prefix tree of a lexicon for plain CTC tokens, and the loop in which any other word can be spelled out.

The tree is over letters, and a token steps along as many as it has, so every way to cut a word into pieces is there.
A prefix has a node for the blank and one for each token that can end it, and they all share one run of arcs. That
works because searches keep CTC's rule themselves: no arc leads from a token straight to the same token.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.search.space.draft import MAIN, Draft, Entry, Link, Place
from torchdecode.search.space.network import NO_LEAF, START, CrossWord, Leaf, Network
from torchdecode.search.space.speller import Speller

_JUNCTION = 0  # CTC has no context, so one serves between any two words.
_OPENING = 1  # Before the first word, which needs no mark.
_FIRST_END = START + 1  # In the main tree, the nodes for words' last tokens follow in the tokens' order.


def build_ctc_tree(
    tokens: Tokens, entries: list[Entry[str]], speller: Speller | None, draft: Draft
) -> tuple[Network, CrossWord]:
    builder = _TreeBuilder(tokens, [Place(entries)], draft)
    draft.add_node(tokens.blank, final=0.0)  # START
    builder.ends[MAIN] = {token: draft.add_node(token, final=0.0) for token in range(tokens.columns)}
    roots, unmarked_roots = builder.add_words(entries)
    spelled: dict[str, dict[int, int]] = defaultdict(dict)  # The nodes of each context, by token.

    def link(token: int, leaf: Leaf | None, context: str) -> Link:
        if token not in spelled[context]:
            spelled[context][token] = draft.add_node(token, final=0.0)
        return Link(spelled[context][token], draft.add_leaf(leaf) if leaf else NO_LEAF)

    pieces = {token: piece for token, piece in tokens.pieces.items() if token != tokens.separator}
    for step in map(speller.first, pieces) if speller else ():
        is_marked = pieces[step.token].space_before or not tokens.marks_starts
        (roots if is_marked else unmarked_roots).append(link(*step))
    if tokens.marks_starts:
        separator = builder.add_pauses(MAIN, draft.add_node(tokens.blank, final=0.0), roots)
        draft.connect(START, exits=draft.add_arcs(roots + unmarked_roots, [(_JUNCTION, 0.0), (_OPENING, 0.0)]))
    else:
        separator = builder.add_pauses(MAIN, START, roots)

    # Without a separator or marks, nothing shows where a word ends, so each token is one.
    continuing = [token for token, piece in pieces.items() if tokens.shows_spaces and not piece.space_before]
    later = speller.later(list(spelled), continuing) if speller else {}
    onward = {
        context: [link(tokens.blank, None, context), *(link(*step) for step in steps)]
        for context, steps in later.items()
    }
    for context, links in onward.items():
        if separator is None:
            exits = draft.add_arcs(links + roots, [(_JUNCTION, 0.0)])
        else:
            exits = draft.add_arcs([*links, Link(separator)])
        for node in spelled[context].values():
            draft.connect(node, exits=exits)
    network = draft.network(sorts_arcs=True)
    return network, draft.cross_word(network)


def add_ctc_phrases(tokens: Tokens, places: Sequence[Place[str]], draft: Draft) -> dict[int, list[Link]]:
    """Add phrases to a finished tree, and return the ways into them from its junctions."""
    builder = _TreeBuilder(tokens, places, draft)
    builder.ends[MAIN] = {token: _FIRST_END + token for token in range(tokens.columns)}
    roots, unmarked_roots = zip(*(builder.add_words(place.entries) for place in places), strict=True)
    for number in range(MAIN + 1, len(places)):
        builder.add_pauses(number, builder.add_between(number, tokens.blank), roots[number])
    return {_JUNCTION: roots[MAIN], _OPENING: unmarked_roots[MAIN]}


class _Below(NamedTuple):
    """The words that continue a prefix."""

    first_leaf: int
    end_leaf: int
    static_look_ahead: float  # Their best.


class _TreeBuilder:
    def __init__(self, tokens: Tokens, places: Sequence[Place[str]], draft: Draft) -> None:
        self.tokens = tokens
        self.places = places
        self.draft = draft
        self.ends: list[dict[int, int]] = [{} for _ in places]  # The nodes for a last token, by the place it leads to.

    def add_words(self, entries: Sequence[Entry[str]]) -> tuple[list[Link], list[Link]]:
        """Add a tree. Return the ways into it, and those that skip the mark at a word's start."""
        onward: dict[str, list[Link]] = defaultdict(list)  # From each prefix.
        below: dict[str, _Below] = {}
        for entry in sorted(entries, key=lambda entry: entry.sounds):
            leaf = self.draft.add_leaf(entry.leaf)
            for before, token in self._last_steps(entry.sounds):
                onward[before].append(Link(self._end(entry.following, token), leaf))
            for length in range(1, len(entry.sounds)):
                prefix = entry.sounds[:length]
                known = below.get(prefix) or _Below(leaf, leaf, entry.static_look_ahead)
                below[prefix] = _Below(
                    known.first_leaf, leaf + 1, max(known.static_look_ahead, entry.static_look_ahead)
                )

        for prefix in reversed(below):  # Longer prefixes were listed after their own.
            steps = self._last_steps(prefix)
            if not (steps and onward[prefix]):
                continue
            blank = self._add_inner_node(self.tokens.blank, below[prefix])
            arcs = self.draft.add_arcs([Link(blank), *(onward[prefix] if prefix == " " else onward.pop(prefix))])
            self.draft.connect(blank, arcs=arcs)
            for before, token in steps:
                node = self._add_inner_node(token, below[prefix])
                self.draft.connect(node, arcs=arcs)
                onward[before].append(Link(node))
        return onward[""], onward[" "]

    def _add_inner_node(self, token: int, below: _Below) -> int:
        leaves = below.first_leaf, below.end_leaf
        return self.draft.add_node(token, leaves=leaves, static_look_ahead=below.static_look_ahead)

    def add_pauses(self, place: int, blank: int, roots: list[Link]) -> int | None:
        """Join the words that lead to a place to those that leave it. Return its separator's node, if any."""
        draft = self.draft
        junctions = [(_JUNCTION, 0.0)] if place == MAIN else []
        if self.tokens.separator is None:
            separator = None
            after_word = draft.add_arcs([Link(blank), *roots], junctions)
            draft.connect(blank, exits=after_word)
        else:
            separator = self.add_between(place, self.tokens.separator)
            early_blank = self.add_between(place, self.tokens.blank)
            into_words = draft.add_arcs(roots, junctions)
            to_separator = draft.add_arcs([Link(separator)])
            draft.connect(early_blank, arcs=to_separator)
            draft.connect(separator, arcs=draft.add_arcs([Link(blank)]), exits=into_words)
            draft.connect(blank, arcs=to_separator, exits=into_words)
            after_word = draft.add_arcs([Link(early_blank), Link(separator)])
        for node in self.ends[place].values():
            draft.connect(node, exits=after_word)
        return separator

    def add_between(self, place: int, token: int) -> int:
        """Add a node at which the last word is known and the next has not begun."""
        final = 0.0 if place == MAIN else -float("inf")
        return self.draft.add_node(token, final=final, static_look_ahead=self.places[place].static_look_ahead)

    def _end(self, place: int, token: int) -> int:
        if token not in self.ends[place]:
            self.ends[place][token] = self.add_between(place, token)
        return self.ends[place][token]

    def _last_steps(self, prefix: str) -> list[tuple[str, int]]:
        """Return each token that can end a prefix, with the letters before it."""
        lengths = range(1, min(len(prefix), self.tokens.longest_piece) + 1)
        return [
            (prefix[:-length], token)
            for length in lengths
            for token in self.tokens.by_letters.get(prefix[-length:], ())
        ]
