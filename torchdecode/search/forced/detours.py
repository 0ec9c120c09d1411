"""Ways around a text's own path: through speech that it lacks, and past words that nobody said."""

from collections.abc import Sequence

from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.text_graph import TextGraph, Ways
from torchdecode.search.trellis.graphs import START

_STRIDES = (1, 4, 16, 64)  # Every arc takes a frame, so a skip goes on by this many words at a time.
# As shares of a detour's cost:
_EACH_SKIPPED_WORD = 0.025  # Enough to prefer the nearer of two like passages.
_REPLACING = 0.5  # Speech without a text, where words were skipped.
_LEAVING_OUT_AN_ASIDE = -0.25  # It is usually not said, and should not be taken for a noise.


def let_asides_go_unsaid(text: TextGraph, words: Sequence[SpokenWord], cost: float) -> None:
    """A run of optional words may be passed whole or word by word, from pause to pause."""
    first = None
    for number, word in enumerate(words):
        if not word.is_optional:
            first = None
            continue
        first = number if first is None else first
        for start in {first, number}:
            pause = text.boundaries[number + 1].pause_entries
            text.connect(text.boundaries[start].arrivals, pause, _LEAVING_OUT_AN_ASIDE * cost)


def add_unwritten(text: TextGraph, filler: int, cost: float) -> list[Ways]:
    """Let any speech come at each boundary. Return those states."""
    loops = [[(text.add_state(filler), 0.0)] for _ in text.boundaries]
    for boundary, loop in zip(text.boundaries, loops, strict=True):
        text.connect(boundary.arrivals, loop, cost)
        text.connect(loop, loop + boundary.departures)
    text.graph.finals |= loops[-1]
    return loops


def add_skips(text: TextGraph, unwritten: list[Ways], filler: int, cost: float) -> None:
    """Let any run of words be left out, at the start and at the end too."""
    word_cost = _EACH_SKIPPED_WORD * cost
    skipping = [[], *([(text.add_state(filler), 0.0)] for _ in text.boundaries[1:])]
    for place, boundary in enumerate(text.boundaries[1:], 1):
        text.connect(text.boundaries[place - 1].arrivals + unwritten[place - 1], skipping[place], cost + word_cost)
        text.connect([(START, 0.0)], skipping[place] + boundary.departures, cost + place * word_cost)
        for stride in _STRIDES:
            text.connect(skipping[max(place - stride, 0)], skipping[place], stride * word_cost)
        text.connect(skipping[place], boundary.departures)
        text.connect(skipping[place], unwritten[place], _REPLACING * cost)
    text.graph.finals |= skipping[-1]
    for boundary, loop in zip(text.boundaries[:-1], unwritten, strict=False):
        text.graph.finals |= {state: weight - cost for state, weight in boundary.arrivals + loop}
