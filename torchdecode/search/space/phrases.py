"""Hotwords, as a small network of their own beside the main one.

A path through it says a whole phrase, takes the LM's usual scores, and earns the boost with the last word. Whatever it
is advanced on the way is only look-ahead, so a partial match keeps nothing.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchdecode.language.hotwords import Hotword
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.language.phrases import spoken_phrases
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.acoustic_look_ahead import with_overlay
from torchdecode.search.space.builders import builder_for
from torchdecode.search.space.draft import MAIN, Draft, Entry, Place
from torchdecode.search.space.lm_look_ahead import LOOK_AHEAD_SHARE
from torchdecode.search.space.network import NEW_WORD_LEAF, NO_LEAF, Leaf, hash_texts
from torchdecode.search.space.overlay import Overlay, OverlayBuffer, join
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.space.whole_words import withholding_boosts

_LEAST_UNIGRAM = -100.0  # Keeps the look-ahead finite for a word that the LM rules out.
_ADVANCE_SHARE = 1 / 3  # Of the beam: the most that a partial match is put ahead, so that it prunes no rival.

_Words = tuple[SpokenWord, ...]


class Phrase(NamedTuple):
    words: _Words
    boost: float


def build_overlay(
    space: SearchSpace, phrases: Sequence[Phrase], lm_weight: float, largest_advance: float
) -> tuple[Overlay, list[str]]:
    """Return the overlay, and the words to add to the space's.

    largest_advance: how far ahead a partial match may be put. Beyond the beam, it would prune every other path.
    """
    whole, begun = _best_boosts(phrases)
    place_numbers = {words: number for number, words in enumerate(begun)}
    places: list[Place[Any]] = [Place([], min(boost, largest_advance)) for boost in begun.values()]
    added_words: dict[str, int] = {}
    in_the_lm: dict[str, str] = {}  # A word's paths are one sentence whether or not they take it as a hotword.

    def add_last_word(words: _Words, following: int, earned: float, hoped_for: float) -> None:
        place = places[place_numbers[words[:-1]]]
        text, lm_leaf, own_score = _in_the_lm(words[-1].text, space)
        unigram = max(own_score + float(space.leaf_ngram.entries["score"][lm_leaf]), _LEAST_UNIGRAM)
        look_ahead = min(place.static_look_ahead, hoped_for + lm_weight * LOOK_AHEAD_SHARE * unigram)
        written = text if space.grammar else words[-1].text
        in_the_lm[written] = text
        word = len(space.words) + added_words.setdefault(written, len(added_words))
        for variant in words[-1].variants:
            leaf = Leaf(word, lm_leaf, own_score + variant.score, boost=earned)
            place.entries.append(Entry(variant.sounds, leaf, following, look_ahead))

    for words, boost in whole.items():
        add_last_word(words, MAIN, earned=boost, hoped_for=boost)
    for words, boost in begun.items():
        if words:
            add_last_word(words, place_numbers[words], earned=0.0, hoped_for=boost)

    draft = Draft(space.network)
    ways_in = builder_for(space.units).add_phrases(places, draft, space)
    added = draft.network(sorts_arcs=space.of_tokens)
    hash_texts(added.leaves, list(in_the_lm.values()), len(space.words))
    overlay = join(space.network, space.cross_word, added, ways_in, sorts_arcs=space.of_tokens)
    if space.units.blank is not None:
        overlay = withholding_boosts(space.network, overlay, space.units.blank, largest_advance)
    return overlay, list(added_words)


def _best_boosts(phrases: Sequence[Phrase]) -> tuple[dict[_Words, float], dict[_Words, float]]:
    """Return the best boost of each whole phrase, and of the phrases that each beginning can lead to."""
    whole: dict[_Words, float] = {}
    begun: dict[_Words, float] = {(): 0.0}
    for words, boost in phrases:
        whole[words] = max(boost, whole.get(words, 0.0))
        for length in range(1, len(words)):
            begun[words[:length]] = max(boost, begun.get(words[:length], 0.0))
    return whole, begun


def _in_the_lm(text: str, space: SearchSpace) -> tuple[str, int, float]:
    """Return a word as the LM spells it, the leaf to ask the LM about, and a score to add to its answer."""
    lm_leaf = space.lm_leaf(text)
    if lm_leaf == NO_LEAF:
        return text, NEW_WORD_LEAF, space.lm.typical_score
    return space.words[space.network.leaves["word"][lm_leaf]], lm_leaf, 0.0


def add_hotwords(
    space: SearchSpace, options: SearchOptions, hotwords: Sequence[Hotword], overlay_buffer: OverlayBuffer
) -> tuple[SearchSpace, Overlay]:
    """Return a space that lasts until the buffer is used again, and what was laid over the old one to make it."""
    spoken = spoken_phrases(hotwords, space.pronouncer)
    phrases = [Phrase(words, _boost(hotword, options)) for hotword, words in zip(hotwords, spoken, strict=True)]
    for hotword in hotwords if space.grammar else ():
        if lacking := [word for word, _ in hotword.words() if space.lm_leaf(word) == NO_LEAF]:
            raise hotword.error(f"holds {lacking[0]!r}, which the grammar lacks")
    largest_advance = _ADVANCE_SHARE * min(options.beam, options.profile.usual_beam)
    overlay, words = build_overlay(space, phrases, options.lm_weight, largest_advance)
    network = overlay_buffer.install(overlay)
    graph = space.state_graph and with_overlay(space.state_graph, network, overlay)
    words = [*space.words, *words]
    return dataclasses.replace(space, network=network, state_graph=graph, words=words, is_lent=True), overlay


def _boost(hotword: Hotword, options: SearchOptions) -> float:
    weight = options.profile.hotword_weight if hotword.weight is None else hotword.weight
    return weight * max(options.lm_weight, 1)  # So that a weight means about as much for an HMM as for CTC.
