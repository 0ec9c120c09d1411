"""A search space with hotwords."""

import dataclasses
from collections.abc import Sequence

from torchdecode.formats.hotwords import Hotword
from torchdecode.formats.lexicon import PhoneIds
from torchdecode.network.acoustic_look_ahead import with_overlay
from torchdecode.network.overlay import Annex, Overlay
from torchdecode.network.phrases import Phrase, build_overlay
from torchdecode.network.pronouncer import Pronouncer, SpokenWord, Way
from torchdecode.network.space import SearchSpace
from torchdecode.search.options import SearchOptions

_ADVANCE_SHARE = 1 / 3  # Of the beam.


def add_hotwords(
    space: SearchSpace, options: SearchOptions, hotwords: Sequence[Hotword], annex: Annex
) -> tuple[SearchSpace, Overlay]:
    """Return a space that lasts until the annex is used again, and what was laid over the old one to make it."""
    scale = max(options.lm_weight, 1)  # So that a weight means about as much for an HMM as for CTC.
    phrases = [Phrase(_pronounce(hotword, space.pronouncer), scale * hotword.weight) for hotword in hotwords]
    largest_advance = _ADVANCE_SHARE * min(options.beam, type(options).beam)
    overlay, words = build_overlay(space, phrases, options.lm_weight, largest_advance)
    network = annex.install(overlay)
    graph = space.state_graph and with_overlay(space.state_graph, network, overlay)
    words = [*space.words, *words]
    return dataclasses.replace(space, network=network, state_graph=graph, words=words, transient=True), overlay


def _pronounce(hotword: Hotword, pronouncer: Pronouncer) -> tuple[SpokenWord, ...]:
    spoken = []
    for word, phones in hotword.words():
        ways = _as_given(hotword, phones, pronouncer) if phones else pronouncer.ways(word)
        if not ways and pronouncer.spells:
            letter = next((letter for letter in word if not pronouncer.ways(letter)), word)
            raise hotword.error(f"holds {letter!r}, which the tokens cannot spell")
        if not ways:
            raise hotword.error(f"needs phones for {word!r}, which the lexicon lacks; write `{word} /PHONE PHONE .../`")
        spoken.append(SpokenWord(word, ways))
    return tuple(spoken)


def _as_given(hotword: Hotword, phones: list[str], pronouncer: Pronouncer) -> tuple[Way, ...]:
    ids, units = PhoneIds(pronouncer.unit_names), []
    for phone in phones:
        if (unit := ids[phone]) is None:
            raise hotword.error(f"has the {pronouncer.unit_kind} {phone!r}, which the acoustic model lacks")
        units.append(unit)
    sounds = pronouncer.sounds(tuple(units))
    return (Way(sounds),) if sounds else ()
