"""A search space with hotwords."""

import dataclasses
from collections.abc import Sequence

from torchdecode.language.hotwords import Hotword
from torchdecode.language.lexicon.look_up import pronounce
from torchdecode.language.phrases import spoken_phrases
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
    spoken = spoken_phrases(hotwords, space.pronouncer, pronounce)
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
