"""A search space with hotwords."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

from torchdecode.language.hotwords import Hotword
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.files import PhoneIds
from torchdecode.language.lexicon.look_up import pronounce, warn_of_guesses
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.acoustic_look_ahead import with_overlay
from torchdecode.search.space.network import NO_LEAF
from torchdecode.search.space.overlay import Overlay, OverlayBuffer
from torchdecode.search.space.phrases import Phrase, build_overlay
from torchdecode.search.space.space import SearchSpace

_ADVANCE_SHARE = 1 / 3  # Of the beam: the most that a partial match is put ahead, so that it prunes no rival.


def add_hotwords(
    space: SearchSpace, options: SearchOptions, hotwords: Sequence[Hotword], overlay_buffer: OverlayBuffer
) -> tuple[SearchSpace, Overlay]:
    """Return a space that lasts until the buffer is used again, and what was laid over the old one to make it."""
    plain = [word for hotword in hotwords for word, phones in hotword.words() if not phones]
    found = dict(zip(plain, pronounce(plain, space.pronouncer), strict=True))
    phrases = [Phrase(tuple(_words(hotword, found, space)), _boost(hotword, options)) for hotword in hotwords]
    warn_of_guesses(hotwords[0].path or "hotwords", found.values())
    largest_advance = _ADVANCE_SHARE * min(options.beam, options.usual("beam"))
    overlay, words = build_overlay(space, phrases, options.lm_weight, largest_advance)
    network = overlay_buffer.install(overlay)
    graph = space.state_graph and with_overlay(space.state_graph, network, overlay)
    words = [*space.words, *words]
    return dataclasses.replace(space, network=network, state_graph=graph, words=words, transient=True), overlay


def _boost(hotword: Hotword, options: SearchOptions) -> float:
    weight = options.profile.hotword_weight if hotword.weight is None else hotword.weight
    return weight * max(options.lm_weight, 1)  # So that a weight means about as much for an HMM as for CTC.


def _words(hotword: Hotword, found: Mapping[str, SpokenWord], space: SearchSpace) -> Iterator[SpokenWord]:
    pronouncer = space.pronouncer
    for word, phones in hotword.words():
        spoken = SpokenWord(word, _as_given(hotword, phones, pronouncer)) if phones else found[word]
        if not spoken.variants and pronouncer.spells:
            letter = next((letter for letter in word if not pronouncer.variants(letter)), word)
            raise hotword.error(f"holds {letter!r}, which the tokens cannot spell")
        if not spoken.variants:
            raise hotword.error(f"needs phones for {word!r}, which cannot be guessed; write `{word} /PHONE PHONE .../`")
        if space.grammar and space.lm_leaf(word) == NO_LEAF:
            raise hotword.error(f"holds {word!r}, which the grammar lacks")
        yield spoken


def _as_given(hotword: Hotword, phones: list[str], pronouncer: Pronouncer) -> tuple[Variant, ...]:
    ids = PhoneIds(pronouncer.units.unit_names)
    units = []
    for phone in phones:
        unit = ids[phone]
        if unit is None:
            raise hotword.error(f"has the {pronouncer.units.UNIT} {phone!r}, which the acoustic model lacks")
        units.append(unit)
    sounds = pronouncer.units.sounds(tuple(units))
    return (Variant(sounds),) if sounds else ()
