"""Tells from the level of live audio how long nobody has spoken. It is cheap, and a model has the last word."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

_FRAME_SECONDS = 0.04
_MEMORY_SECONDS = 4.0  # In which the loudest and the faintest frames are looked for.
_BELOW_SPEECH_DECIBELS = 25.0
_NOISE_SHARE = 0.3  # Of the way from the faintest level to the loudest, where a background leaves less room than that.


class QuietClock:
    def __init__(self, sample_rate: int) -> None:
        self.seconds = 0.0  # At the end of the audio so far.
        self._size = round(_FRAME_SECONDS * sample_rate)
        self._levels: deque[NDArray[np.float32]] = deque(maxlen=round(_MEMORY_SECONDS / _FRAME_SECONDS))
        self._held = np.empty(0, np.float32)

    def add(self, samples: NDArray[np.float32]) -> None:
        samples = np.concatenate([self._held, samples])
        whole = len(samples) // self._size * self._size
        self._held = samples[whole:]
        frames = samples[:whole].reshape(-1, self._size)
        energies = np.stack([frames.var(axis=1), np.diff(frames).var(axis=1)], axis=1)  # For vowels, and for hisses.
        for levels in 10 * np.log10(energies + 1e-12):
            self._levels.append(levels)
            faintest, loudest = np.min(self._levels, axis=0), np.max(self._levels, axis=0)
            ceilings = np.maximum(loudest - _BELOW_SPEECH_DECIBELS, faintest + _NOISE_SHARE * (loudest - faintest))
            self.seconds = round(self.seconds + _FRAME_SECONDS, 6) if (levels <= ceilings).all() else 0.0
