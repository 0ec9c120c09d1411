"""Boosted phrases, as a small network of their own beside the main one.

A path through it says a whole phrase, takes the LM's usual scores, and earns the boost with the last word. Whatever it
is advanced on the way is only look-ahead, so a partial match keeps nothing.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.space.ctc_tree import add_ctc_phrases
from torchdecode.search.space.draft import MAIN, Draft, Entry, Leaf, Place
from torchdecode.search.space.hmm_tree import add_hmm_phrases
from torchdecode.search.space.lm_look_ahead import LOOK_AHEAD_SHARE
from torchdecode.search.space.network import NEW_WORD_LEAF, NO_LEAF
from torchdecode.search.space.overlay import Overlay, join
from torchdecode.search.space.space import SearchSpace


class Phrase(NamedTuple):
    words: tuple[SpokenWord, ...]
    boost: float


def build_overlay(
    space: SearchSpace, phrases: Sequence[Phrase], lm_weight: float, largest_advance: float
) -> tuple[Overlay, list[str]]:
    """Return the overlay, and the words to add to the space's.

    largest_advance: how far ahead a partial match may be put. Beyond the beam, it would prune every other path.
    """
    whole: dict[tuple[SpokenWord, ...], float] = {}  # The best boost of each phrase,
    begun: dict[tuple[SpokenWord, ...], float] = {(): 0.0}  # and of those that each beginning can lead to.
    for words, boost in phrases:
        whole[words] = max(boost, whole.get(words, 0.0))
        for length in range(1, len(words)):
            begun[words[:length]] = max(boost, begun.get(words[:length], 0.0))
    numbers = {words: number for number, words in enumerate(begun)}
    places: list[Place[Any]] = [Place([], min(boost, largest_advance)) for boost in begun.values()]

    texts: dict[str, int] = {}
    endings = ((words, MAIN, boost, boost) for words, boost in whole.items())
    middles = ((words, numbers[words], 0.0, boost) for words, boost in begun.items() if words)
    for words, following, earned, hoped in itertools.chain(endings, middles):
        place, (text, variants, _) = places[numbers[words[:-1]]], words[-1]
        lm_leaf, base_score = space.lm_leaf(text), 0.0
        if lm_leaf == NO_LEAF:
            lm_leaf, base_score = NEW_WORD_LEAF, space.lm.typical_score
        else:
            text = space.words[space.network.leaves["word"][lm_leaf]]
        unigram = max(base_score + float(space.leaf_ngram.entries["score"][lm_leaf]), -100.0)
        static_look_ahead = min(place.static_look_ahead, hoped + lm_weight * LOOK_AHEAD_SHARE * unigram)
        word = len(space.words) + texts.setdefault(text, len(texts))
        for sounds, score in variants:
            place.entries.append(
                Entry(sounds, Leaf(word, lm_leaf, base_score + score, boost=earned), following, static_look_ahead)
            )

    draft = Draft(space.network)
    if isinstance(space.units, Tokens):
        ways_in = add_ctc_phrases(space.units, places, draft)
    else:
        ways_in = add_hmm_phrases(space.units, places, draft, space.cross_word)
    added = draft.network(sorts_arcs=space.sorts_arcs)
    return join(space.network, space.cross_word, added, ways_in, sorts_arcs=space.sorts_arcs), list(texts)
