"""Builds the network for CTC tokens that write more than plain words: punctuation, capitals that the LM lacks, bytes,
scripts without spaces, or marks at the ends of words. It also serves an n-gram of tokens.

Any sequence of tokens has a path, and every token ends a segment, so the text is exactly theirs. The tree is over the
letters of bare words, and the LM scores a word with its last token. Where a path stands between words decides how the
next one is joined to the text.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens, TokenText
from torchdecode.base.script import is_punctuation, is_raw, is_unspaced, without_punctuation
from torchdecode.search.space.draft import ITSELF, MAIN, Draft, Entry, Link, Place, Run
from torchdecode.search.space.network import (
    NEW_WORD_LEAF,
    NO_LEAF,
    NO_WORD,
    START,
    CrossWord,
    Joint,
    Kind,
    Leaf,
    Network,
)
from torchdecode.search.space.speller import Speller, Step

_FIRST_END = START + 1  # In the main network, the nodes for last tokens follow in the tokens' order.


class _Gap(IntEnum):
    """What lies behind a path that is between words. Each is a junction."""

    SPACE = 0
    PUNCTUATION = 1
    WORD = 2
    UNSPACED_WORD = 3


class _Start(NamedTuple):
    """A token that begins a word. Its leaf still lacks the joint."""

    token: int
    target: int
    leaf: Leaf


class _Part(NamedTuple):
    """A token as a part of a bare word. A space or a mark beside its letters fits only at that end of the word."""

    token: int
    only_first: bool
    only_last: bool
    has_marks: bool = False


def _parts_by_letters(tokens: Tokens, *, with_marks: bool) -> dict[str, list[_Part]]:
    """with_marks: also by the letters that are left without the punctuation at a token's ends."""
    parts = defaultdict(list)
    for token, (space_before, body, space_after) in tokens.pieces.items():
        if body:
            parts[tokens.letters(body)].append(_Part(token, space_before, space_after))
        if space_before or space_after:  # Inside a word that is said as several, such as a number.
            spaced = " " * space_before + tokens.letters(body) + " " * space_after if body else " "
            parts[spaced].append(_Part(token, False, False))
        bare = without_punctuation(body, keep="'-")
        if with_marks and bare not in ("", body):
            ends = space_before or not body.startswith(bare), space_after or not body.endswith(bare)
            parts[tokens.letters(bare)].append(_Part(token, *ends, has_marks=True))
    return parts


def build_token_tree(
    tokens: Tokens, entries: list[Entry[str]], speller: Speller | None, draft: Draft, token_lm: Mapping[int, Leaf]
) -> tuple[Network, CrossWord]:
    """token_lm: the LM's leaf for each token, if it is an n-gram of those."""
    builder = _Builder(tokens, [Place(entries)], draft, speller, token_lm)
    draft.add_node(tokens.blank, final=0.0)  # START
    builder.ends[MAIN] = {token: draft.add_node(token, final=0.0) for token in range(tokens.columns)}
    starts = builder.add_words(entries)
    spelled = builder.add_spelling()
    onward = builder.add_gaps(MAIN, starts + spelled, START)
    builder.finish_spelling(onward[_Gap.WORD])
    network = draft.network(sorts_arcs=True)
    return network, draft.cross_word(network)


def add_token_phrases(tokens: Tokens, places: Sequence[Place[str]], draft: Draft) -> dict[int, list[Link]]:
    """Add phrases to a finished network, and return the ways into them from each of its junctions."""
    builder = _Builder(tokens, places, draft, None, {})
    builder.ends[MAIN] = {token: _FIRST_END + token for token in range(tokens.columns)}
    starts = [builder.add_words(place.entries) for place in places]
    for number in range(MAIN + 1, len(places)):
        builder.add_gaps(number, starts[number], builder.add_between(number, tokens.blank))
    return {gap: builder.links_from(gap, starts[MAIN]) for gap in _Gap}


class _Builder:
    def __init__(
        self,
        tokens: Tokens,
        places: Sequence[Place[str]],
        draft: Draft,
        speller: Speller | None,
        token_lm: Mapping[int, Leaf],
    ) -> None:
        self.ends: list[dict[int, int]] = [{} for _ in places]  # The nodes for a last token, by the place it leads to.
        self._tokens = tokens
        self._places = places
        self._draft = draft
        self._speller = speller
        self._token_lm = {token: draft.add_leaf(leaf) for token, leaf in token_lm.items()}
        self._shared_leaves: dict[Leaf, int] = {}
        self._spelled: dict[str, dict[int, int]] = defaultdict(dict)  # The nodes of each context, by token.
        self._no_text = int(draft.base.leaves[NEW_WORD_LEAF]["word"]) if draft.base else draft.leaf(NEW_WORD_LEAF).word
        self._parts = _parts_by_letters(tokens, with_marks=speller is not None)
        # A known word is written as the vocabulary has it, unless its tokens may add capitals or punctuation.
        adds_marks = any(part.has_marks for parts in self._parts.values() for part in parts)
        self._writer = speller if tokens.writes_case or adds_marks else None

    def add_words(self, entries: Sequence[Entry[str]]) -> list[_Start]:
        """Add a tree, and return the ways into it."""
        spellings = sorted(((self._tokens.bare_letters(one.sounds), one) for one in entries), key=lambda pair: pair[0])
        numbered = [(letters, self._numbered(entry)) for letters, entry in spellings if letters]
        starts: list[_Start] = []
        onward: dict[str, list[Link]] = defaultdict(list)  # From each prefix.
        below: dict[str, tuple[Run, float]] = {}  # Its leaves in the LM, and their best static look-ahead.

        def arrive(letters: str, target: Callable[[int], int], word: Leaf | None) -> None:
            for before, token in self._last_steps(letters, ends_word=word is not None):
                leaf = self._leaf_in_word(token, word, before, letters)
                if before:
                    onward[before].append(Link(target(token), self._shared(leaf)))
                else:
                    starts.append(_Start(token, target(token), leaf))

        for letters, entry in numbered:
            arrive(letters, lambda token, place=entry.following: self._end(place, token), entry.leaf)  # type: ignore[misc]
            leaf = entry.leaf.lm_leaf
            for length in range(1, len(letters)):
                (first, _), best = below.get(letters[:length]) or ((leaf, leaf), entry.static_look_ahead)
                below[letters[:length]] = (first, leaf + 1), max(best, entry.static_look_ahead)

        for prefix in reversed(below):  # Longer prefixes were listed after their own.
            if onward[prefix] and self._last_steps(prefix, ends_word=False):
                arrive(prefix, self._add_inner_nodes(onward.pop(prefix), *below[prefix]), None)
        return starts

    def add_spelling(self) -> list[_Start]:
        """Return the first steps of the words that are spelled out."""
        if not self._speller:
            return []
        steps = (self._speller.first(token) for token, piece in self._tokens.pieces.items() if self._has_letters(piece))
        return [_Start(step.token, self._spelled_node(step), self._scored(step.token, step.leaf)) for step in steps]

    def finish_spelling(self, after_word: list[Link]) -> None:
        if not self._speller:
            return
        pieces = self._tokens.pieces
        continuing = [token for token, piece in pieces.items() if self._continues_spelling(piece)]
        onward = {}
        for context, steps in self._speller.later(list(self._spelled), continuing).items():
            blank = self._spelled[context][self._tokens.blank] = self._draft.add_node(self._tokens.blank, final=0.0)
            links = (Link(self._spelled_node(one), self._shared(self._scored(one.token, one.leaf))) for one in steps)
            onward[context] = [Link(blank), *links]
        for context, own in onward.items():
            exits = self._draft.add_arcs(own + after_word, [(_Gap.WORD, 0.0)])
            for node in self._spelled[context].values():
                self._draft.connect(node, exits=exits)

    def add_gaps(self, place: int, starts: list[_Start], blank_after_space: int) -> dict[_Gap, list[Link]]:
        """Join the words that lead to a place to those that leave it. Return the links from each gap."""
        pieces = self._tokens.pieces
        marks = [token for token, piece in pieces.items() if not self._has_letters(piece)]
        starts = starts + [_Start(token, self._end(place, token), self._mark_leaf(token)) for token in marks]
        onward = {gap: self.links_from(gap, starts) for gap in _Gap}
        for gap, links in onward.items():
            blank = blank_after_space if gap == _Gap.SPACE else self.add_between(place, self._tokens.blank)
            exits = self._draft.add_arcs([Link(blank), *links], [(gap, 0.0)] if place == MAIN else [])
            self._draft.connect(blank, exits=exits)
            for token, node in self.ends[place].items():
                if token in pieces and self._gap_after(pieces[token]) == gap:
                    self._draft.connect(node, exits=exits)
        return onward

    def links_from(self, gap: _Gap, starts: list[_Start]) -> list[Link]:
        joints = {token: self._joint(gap, piece) for token, piece in self._tokens.pieces.items()}
        return [
            Link(target, self._shared(self._joined(token, leaf, joint)))
            for token, target, leaf in starts
            if (joint := joints[token]) is not None
        ]

    def add_between(self, place: int, token: int) -> int:
        """Add a node at which the last word is known and the next has not begun."""
        final = 0.0 if place == MAIN else -float("inf")
        return self._draft.add_node(token, final=final, static_look_ahead=self._places[place].static_look_ahead)

    def _joint(self, gap: _Gap, piece: TokenText) -> Joint | None:
        """Return how a token that begins a word is joined to the text, or None if it cannot begin one here."""
        if gap == _Gap.SPACE or piece.space_before:
            return Joint.SPACED
        if piece.is_punctuation or piece.leans_back:
            return Joint.CONTINUED
        if gap == _Gap.UNSPACED_WORD or is_unspaced(piece.body[0]):
            return Joint.UNSPACED
        if not self._tokens.shows_spaces:
            return Joint.SPACED
        return Joint.CONTINUED if gap == _Gap.PUNCTUATION else None

    def _gap_after(self, piece: TokenText) -> _Gap:
        if piece.space_after:
            return _Gap.SPACE
        if is_unspaced(piece.body[-1]) or is_raw(piece.body[-1]):
            return _Gap.UNSPACED_WORD
        return _Gap.PUNCTUATION if is_punctuation(piece.body[-1]) else _Gap.WORD

    def _has_letters(self, piece: TokenText) -> bool:
        return bool(piece.body) and not piece.is_punctuation

    def _continues_spelling(self, piece: TokenText) -> bool:
        return self._has_letters(piece) and (self._joint(_Gap.WORD, piece) is None or is_raw(piece.body[0]))

    def _spelled_node(self, step: Step) -> int:
        """In a script without spaces, each token that is spelled out is a word."""
        piece = self._tokens.pieces[step.token]
        last = piece.body[-1]
        if piece.space_after or (is_unspaced(last) and not is_raw(last)):
            return self._end(MAIN, step.token)
        nodes = self._spelled[step.context]
        if step.token not in nodes:
            nodes[step.token] = self._draft.add_node(step.token, final=0.0)
        return nodes[step.token]

    def _end(self, place: int, token: int) -> int:
        if token not in self.ends[place]:
            self.ends[place][token] = self.add_between(place, token)
        return self.ends[place][token]

    def _add_inner_nodes(self, links: list[Link], leaves: Run, look_ahead: float) -> Callable[[int], int]:
        """Add a prefix's blank, and return what adds its node for a token."""

        def add(token: int) -> int:
            return self._draft.add_node(token, leaves=leaves, static_look_ahead=look_ahead)

        def add_connected(token: int) -> int:
            node = add(token)
            self._draft.connect(node, exits=exits)
            return node

        blank = add(self._tokens.blank)
        exits = self._draft.add_arcs([Link(blank), *links])
        self._draft.connect(blank, exits=exits)
        return add_connected

    def _last_steps(self, letters: str, *, ends_word: bool) -> list[tuple[str, int]]:
        """Return each token that can end these letters, with those before it."""
        return [
            (letters[:first], part.token)
            for first in range(max(len(letters) - self._tokens.longest_piece, 0), len(letters))
            for part in self._parts.get(letters[first:], ())
            if not (first and part.only_first) and (ends_word or not part.only_last)
        ]

    def _numbered(self, entry: Entry[str]) -> Entry[str]:
        """Add the leaf under which the LM knows a word. No arc has it."""
        if entry.leaf.lm_leaf != ITSELF:
            return entry
        return entry._replace(leaf=entry.leaf._replace(lm_leaf=self._draft.add_leaf(entry.leaf)))

    def _leaf_in_word(self, token: int, word: Leaf | None, before: str, after: str) -> Leaf:
        """word: the leaf of the one that this token completes, if any. before, after: its letters so far."""
        leaf = word or Leaf(self._no_text)
        joint = Joint.CONTINUED if before else Joint.SPACED
        if self._writer:
            follows_a_space = before.endswith(" ") or after[len(before) :].rstrip().startswith(" ")
            joint = Joint.SPACED if follows_a_space else joint
            leaf = leaf._replace(word=self._writer.word(token, joint))
        return leaf._replace(kind=Kind.FREE, joint=joint) if before else leaf

    def _mark_leaf(self, token: int) -> Leaf:
        """Return that of punctuation or a space. Only a speller has their texts."""
        is_written = self._speller and self._tokens.pieces[token].body
        word = self._speller.word(token, Joint.SPACED) if self._speller and is_written else NO_WORD
        return self._scored(token, Leaf(word, kind=Kind.FREE))

    def _scored(self, token: int, leaf: Leaf) -> Leaf:
        return leaf._replace(lm_leaf=self._token_lm.get(token, NO_LEAF)) if self._token_lm else leaf

    def _joined(self, token: int, leaf: Leaf, joint: Joint) -> Leaf:
        if leaf.word == NO_WORD:
            return leaf
        if self._speller and leaf.word == self._speller.word(token, Joint.SPACED):
            leaf = leaf._replace(word=self._speller.word(token, joint))
        return leaf._replace(joint=joint)

    def _shared(self, leaf: Leaf) -> int:
        if leaf == Leaf(kind=Kind.FREE):
            return NO_LEAF
        if leaf not in self._shared_leaves:
            self._shared_leaves[leaf] = self._draft.add_leaf(leaf)
        return self._shared_leaves[leaf]
