"""Estimates a word's number of syllables (section VI), with a static and a dynamic VQ model of any syllable."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from torchdecode.acoustic.features.front_end import FrontEnd, FrontEndOptions
from torchdecode.base.storage.arrays import map_arrays, save_arrays
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.recurrence import sweep

# The paper's mel-cepstra.
FEATURES = FrontEndOptions(filters=24, low_hz=0, high_hz=8000, round_filters=False, transform="dct", cepstra=8)
STATES = 10  # In a syllable.
CODES = 64  # In each stream's codebook.
STEPS = 3  # A state can stay, advance or skip one.

_KIND = "torchdecode syllable models"
_VERSION = 1
_MOST_KEPT = 3  # Counts for a word. Each costs an A* search.
_WORST_KEPT = np.log(0.5)  # For each frame, against the best count.


class SyllableModel(NamedTuple):
    """The static stream comes first. Scores are natural logs."""

    codebooks: NDArray[np.float32]  # (stream, code, feature)
    outputs: NDArray[np.float32]  # (stream, code, state)
    steps: NDArray[np.float32]  # (stream, state, step) A step past the last state leaves the syllable.
    usual_cepstra: NDArray[np.float32]  # The mean of the training speech, under the front end of en-us.

    @classmethod
    def read(cls, path: Path) -> "SyllableModel":
        arrays = map_arrays(path, _KIND, _VERSION)
        shapes = [[2, CODES, -1], [2, CODES, -1], [2, STATES, -1], [-1]]
        return cls._make(arrays[name].reshape(shape).copy() for name, shape in zip(cls._fields, shapes, strict=True))

    def write(self, path: Path) -> None:
        save_arrays(path, {name: array.ravel() for name, array in self._asdict().items()}, _KIND, _VERSION)

    def chain(self, syllables: int) -> Graphs:
        """Return both streams' graphs for so many syllables in a row."""
        states = np.arange(1 + syllables * STATES, dtype=np.int32)
        sources = (states[:, None] - np.arange(STEPS, dtype=np.int32)).clip(0)
        weights = self.steps[:, (sources - 1) % STATES, np.arange(STEPS)]
        weights[:, sources == 0] = -np.inf
        weights[:, 1, 1] = 0
        final = np.full((2, len(states)), -np.inf, np.float32)
        final[:, -2:] = self.steps[:, [-2, -1], [2, 1]]
        arrays = np.tile((states - 1) % STATES, (2, 1)), final, np.tile(sources, (2, 1, 1)), weights
        return Graphs._make(torch.from_numpy(np.ascontiguousarray(array)) for array in arrays)

    def scores(self, codes: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return (stream, frame, state) for codes (stream, frame)."""
        return self.outputs[[[0], [1]], codes]


class Streams:
    """The paper's features. This is `FrontEnd.cepstra` mostly in NumPy, since for one word torch's overhead rules."""

    def __init__(self, frames_per_second: int = FEATURES.frames_per_second) -> None:
        front_end = FrontEnd(FEATURES)
        self._hop = round(FEATURES.sample_rate / frames_per_second)
        window, self._bank, cosines = front_end.buffers()
        self._window = window.numpy()
        self._cosines = cosines.numpy()
        self._fft_size = front_end.fft_size

    def __call__(self, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return (stream, frame, feature): C1 to C7, and the differences over four frames of C0 to C7."""
        window = len(self._window)
        emphasised = np.zeros(len(samples) + window, np.float32)
        emphasised[1 : len(samples)] = samples[1:] - np.float32(FEATURES.pre_emphasis) * samples[:-1]
        frames = sliding_window_view(emphasised, window)[: max(len(samples) - window, 1) : self._hop]
        spectra = np.fft.rfft(frames * self._window, self._fft_size).view(np.float32)
        # NumPy would share so large a product among threads of its own, which then spin between words.
        energies = torch.from_numpy(np.square(spectra)) @ self._bank
        cepstra = np.log(energies.numpy() + 1) @ self._cosines
        times = np.arange(len(frames))
        differences = cepstra.take(times + 2, 0, mode="clip") - cepstra.take(times - 2, 0, mode="clip")
        cepstra[:, 0] = 0  # Loudness counts only by how it changes.
        return np.stack([cepstra, differences])


def quantise(features: NDArray[np.float32], codebooks: NDArray[np.float32]) -> NDArray[np.int64]:
    """Return each frame's nearest code, (stream, frame)."""
    closeness = features @ codebooks.swapaxes(1, 2) - np.square(codebooks).sum(axis=2)[:, None] / 2
    return np.asarray(closeness.argmax(axis=2))


class SyllableCounter:
    def __init__(self, model: SyllableModel, counts: list[int]) -> None:
        """counts: those that the lexicon has."""
        self._model = model
        self._counts = np.array(counts)
        self._streams = Streams()
        self._graphs = model.chain(max(counts))
        self._at_start = self._graphs.at_start()

    def likely_counts(self, samples: NDArray[np.float32]) -> list[int]:
        """Return up to three, best first, for one word's samples at the rate of FEATURES."""
        codes = quantise(self._streams(samples), self._model.codebooks)
        scores = torch.from_numpy(self._model.scores(codes))
        streams, frames, _ = scores.shape
        active = torch.ones(streams, frames, dtype=torch.bool)
        last_alphas = sweep(self._graphs, self._at_start, scores, active, log_sum=True).numpy()[:, -1]

        # A word of so many syllables ends in either of the last two states of its last one.
        last_states = self._counts[:, None] * STATES + [-1, 0]
        endings = last_alphas[:, last_states] + self._graphs.final.numpy()[:, None, -2:]
        totals = np.logaddexp(endings[..., 0], endings[..., 1]).sum(axis=0)
        best = (-totals).argsort(kind="stable")[:_MOST_KEPT]
        kept = best[totals[best] >= totals.max() + _WORST_KEPT * frames]
        return list(self._counts[kept].tolist())
