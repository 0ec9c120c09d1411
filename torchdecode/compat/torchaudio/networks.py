"""Networks with just the paths of torchaudio's two decoders, so that the scores are the same.

Every arc is an exit and names its token, since results list and time tokens. With a lexicon, the scores have their
columns twice: as they are, and cut to the frame's best tokens, which is what an arc into the tree reads.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchdecode.base.storage.arrays import Arrays
from torchdecode.compat.torchaudio.files import Spellings
from torchdecode.language.lm.ngram import NATS_PER_LOG10, UNKNOWN, NGram
from torchdecode.search.space.build import space_arrays
from torchdecode.search.space.draft import ITSELF, Draft, Link, Run
from torchdecode.search.space.network import NO_LEAF, START, Kind, Leaf, Network

_MISSING_UNKNOWN_SCORE = -100 * NATS_PER_LOG10  # What KenLM takes if the model has no <unk>.
_WAITING = -1  # The blank as a pause. A lexicon may also spell with it, as in x-ray.

Prefix = tuple[int, ...]


class Alphabet(NamedTuple):
    names: tuple[str, ...]
    blank: int
    silence: int


def lexicon_free_arrays(alphabet: Alphabet, lm: NGram, lm_names: Sequence[str]) -> Arrays:
    """Any token may follow any other, and the LM scores each, under the name that `lm_names` gives it."""
    words = _Words(lm)
    draft = words.draft
    links = []
    for token in sorted(range(len(alphabet.names)), key=lambda token: token != alphabet.silence):  # START is silence.
        leaf = NO_LEAF if token == alphabet.blank else words.add_leaf(lm_names[token])
        links.append(Link(draft.add_node(token, final=0.0), leaf))
    exits = draft.add_arcs(links)
    for link in links:
        draft.connect(link.target, exits=exits)
    return words.arrays(draft.network(), alphabet)


def lexicon_arrays(alphabet: Alphabet, lm: NGram, spellings: Spellings, unknown_word: str | None) -> Arrays:
    words = _Words(lm)
    tree = _Tree(alphabet, words, unknown_word)
    tree.add(spellings)
    network = words.draft.network()
    into_tree = (network.arcs["leaf"] != NO_LEAF) & (network.arcs["leaf"] != tree.pause.leaf)
    network.arcs["state"][into_tree] += len(alphabet.names)
    return words.arrays(network, alphabet)


class _Words:
    """Makes the leaves. The first are the LM's words, and a word that it lacks is scored as <unk>."""

    def __init__(self, lm: NGram) -> None:
        self._lm = lm
        self._added = {} if UNKNOWN in lm.word_ids else {UNKNOWN: len(lm.words)}
        self._ids = lm.word_ids | self._added
        self._added_scores = [_MISSING_UNKNOWN_SCORE] * len(self._added)
        self._first_added = len(lm.words)
        self.draft = Draft()
        for word in range(len(lm.words) + len(self._added)):
            self.draft.add_leaf(Leaf(word, ITSELF))

    def add_leaf(self, text: str, kind: Kind = Kind.WORD) -> int:
        ids = self._ids
        word = ids[text] if text in ids else self._added.setdefault(text, self._first_added + len(self._added))
        return self.draft.add_leaf(Leaf(word, ids.get(text, ids[UNKNOWN]), kind=kind))

    def arrays(self, network: Network, alphabet: Alphabet) -> Arrays:
        leaf_tokens = np.full(len(network.leaves) + 1, alphabet.blank)  # NO_LEAF is the last.
        leaf_tokens[network.arcs["leaf"]] = network.nodes["state"][network.arcs["target"]]
        arrays = space_arrays(network, self.draft.cross_word(network), self._lm, list(self._added), self._added_scores)
        return arrays | {"leaf_tokens": leaf_tokens}


class _Tree:
    """A word ends on its last token. Between words only silence and the blank can last for more than a frame."""

    def __init__(self, alphabet: Alphabet, words: _Words, unknown_word: str | None) -> None:
        self.words = words
        self.draft = words.draft
        self.blank = alphabet.blank
        tokens = range(len(alphabet.names))
        self.roots = {token: self.draft.add_node(token, final=0.0) for token in (alphabet.silence, alphabet.blank)}
        for token in tokens:
            if token not in self.roots:
                self.roots[token] = self.draft.add_node(token, loop=-math.inf, final=0.0)
        self.silence = alphabet.silence
        self.pause = Link(START, self.draft.add_leaf(Leaf(kind=Kind.FREE)))
        self.steps = [self.draft.add_leaf(Leaf(kind=Kind.FREE)) for _ in tokens]
        self.unknowns = [words.add_leaf(unknown_word, Kind.UNKNOWN) for _ in tokens] if unknown_word else None

    def add(self, spellings: Spellings) -> None:
        # torchaudio lets a word end on the token that came just before, with no blank between, unless it is the first.
        onward: dict[Prefix, dict[int, list[Link]]] = defaultdict(lambda: defaultdict(list))
        endings: dict[Prefix, list[Link]] = defaultdict(list)
        below: dict[Prefix, Run] = {}
        for word, spelling in sorted(spellings, key=lambda entry: entry[1]):
            link = Link(self.roots[spelling[-1]], self.words.add_leaf(word))
            if len(spelling) > 1:
                endings[spelling[:-1]].append(link)
            else:
                onward[()][spelling[0]].append(link)
            for length in range(1, len(spelling)):
                first_leaf, _ = below.get(spelling[:length], (link.leaf, link.leaf))
                below[spelling[:length]] = first_leaf, link.leaf + 1

        whole = {spelling for _, spelling in spellings}
        for prefix in reversed(below):  # Longer prefixes were listed after their own.
            before = prefix[:-1]
            token = prefix[-1]
            nodes = {
                state: self.draft.add_node(state, leaves=below[prefix]) for state in dict.fromkeys([token, self.blank])
            }
            self._connect(nodes, onward.pop(prefix, {}), endings.pop(prefix, []))
            onward[before][token].append(Link(nodes[token], self.steps[token]))
            if self.unknowns and prefix not in whole:
                endings[before].append(Link(self.roots[token], self.unknowns[token]))
        onward[()][self.silence].append(self.pause)
        self._connect(self.roots, onward[()], endings[()])

    def _connect(self, nodes: Mapping[int, int], onward: Mapping[int, list[Link]], endings: list[Link]) -> None:
        """Give each token's node the endings, and the onward links of every other token.

        With those links on both sides of the endings, that is one run of arcs for any token.
        """
        groups = {_WAITING: [Link(nodes[self.blank])], **onward}
        links = [link for group in groups.values() for link in group]
        first, _ = self.draft.add_arcs(links + endings + links)
        starts = dict(zip(groups, itertools.accumulate(map(len, groups.values()), initial=first), strict=False))
        for token, node in nodes.items():
            barred = _WAITING if token == self.blank else token
            start = starts.get(barred, first)
            self.draft.connect(node, exits=(start + len(groups.get(barred, ())), start + len(links) + len(endings)))
