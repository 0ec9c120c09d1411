"""Finds roughly where in a long text some speech belongs, by the trigrams of phones or letters that they share."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.units import Units
from torchdecode.language.lexicon.pronouncer import SpokenWord

_GRAM = 3
_PROBE = 120  # Symbols that vote together. Over more, what is heard drifts from what is written.
_BIN = 24  # Symbols of the text.
_MOST_PLACES = 400  # That a trigram votes for, so that the work does not grow with the text.
_NEARLY_BEST = 0.9  # Of the most votes. Among such places the next one wins, since a text may repeat itself.
_SHORTEST_PHONE = 0.03  # Seconds.


class Locator:
    def __init__(self, units: Units, words: Sequence[SpokenWord], frame_seconds: float) -> None:
        self._units = units
        self._least_frames = 1 if isinstance(units, Tokens) else math.ceil(round(_SHORTEST_PHONE / frame_seconds, 3))
        spellings = [self._symbols(word.variants[0].sounds) if word.variants else "" for word in words]
        self._word_starts = list(itertools.accumulate(map(len, spellings), initial=0))
        places = defaultdict(list)
        for place, gram in enumerate(_grams("".join(spellings))):
            places[gram].append(place)
        self._places = {gram: np.array(own) for gram, own in places.items()}

    def find(self, scores: Tensor, expected: int) -> int:
        """Return the word that scores (frame, column) most likely begin with. `expected` settles ties."""
        heard = list(_grams(self._heard(scores)))
        near = self._word_starts[expected]
        votes = np.zeros(self._word_starts[-1] // _BIN + 2)
        for first in range(0, len(heard), _PROBE // 2):
            votes = np.maximum(votes, self._votes(heard, range(first, min(first + _PROBE, len(heard))), near))
        likely = np.flatnonzero(votes >= _NEARLY_BEST * votes.max()) * _BIN
        following = likely[likely >= near - _PROBE]
        place = following[0] if len(following) else likely[-1]
        return bisect.bisect_right(self._word_starts, place) - 1

    def _votes(self, heard: list[str], probe: range, near: int) -> NDArray[np.float64]:
        """Return them for each two bins in which the speech could begin. A rare trigram counts for more."""
        votes = np.zeros(self._word_starts[-1] // _BIN + 2)
        for offset in probe:
            if (places := self._places.get(heard[offset])) is not None:
                first = max(int(places.searchsorted(near)) - _MOST_PLACES // 4, 0)
                bins = (places[first : first + _MOST_PLACES] - offset).clip(min=0) // _BIN
                votes[np.r_[bins, (bins - 1).clip(min=0)]] += math.log(self._word_starts[-1] / len(places))
        return votes

    def _heard(self, scores: Tensor) -> str:
        """Return the symbols of each frame's best column."""
        units = self._units
        best = scores[:, : units.columns].argmax(dim=1).cpu().numpy()
        if isinstance(units, Topology):
            best = units.state_phones[best]
        runs = (unit for unit, run in itertools.groupby(best.tolist()) if len(list(run)) >= self._least_frames)
        pauses = units.fillers if isinstance(units, Topology) else ()
        return self._symbols(units.sounds([unit for unit, _ in itertools.groupby(runs) if unit not in pauses]))

    def _symbols(self, sounds: Any) -> str:
        if isinstance(self._units, Tokens):
            return self._units.bare_letters(sounds).replace(" ", "")
        return "".join(map(chr, sounds))


def _grams(symbols: str) -> Iterator[str]:
    return (symbols[first : first + _GRAM] for first in range(len(symbols) - _GRAM + 1))
