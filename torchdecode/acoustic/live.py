"""From pieces of any size to blocks of scores. The blocks lie on a fixed grid, so the sizes change nothing."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.features.front_end import DELTA_REACH
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.base.errors import ArgumentError

Floats = NDArray[np.float32]

BLOCK_SECONDS = 0.16

_NOISE_FRAMES = 1000  # Noise removal has forgotten nearly all before these.
_MEAN_FRAMES, _SETTLED_FRAMES = 2000, 250  # The cepstral mean is of at most the first, and is trusted after the second.
_BEFORE_SECONDS, _STEP_BLOCKS, _AFTER_SECONDS = 2.0, 8, 0.6  # A network's window.


class Scorer(ABC):
    is_settled = True  # Otherwise `again` gives better scores than `take` did.

    @abstractmethod
    def take(self, piece: Floats | None) -> Iterator[Floats]:
        """Yield (frame, column) scores. None is the end of the input."""

    def again(self) -> Floats:
        """Return the scores of the whole utterance so far."""
        raise NotImplementedError

    def end_utterance(self, carried: int, *, had_words: bool) -> None:  # noqa: B027
        """The last `carried` frames belong to the next."""


class GivenScores(Scorer):
    def __init__(self, columns: int, frame_seconds: float) -> None:
        self._held, self._size = np.empty((0, columns), np.float32), block_frames(frame_seconds)

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        held = self._held if piece is None else np.concatenate([self._held, piece])
        ready = len(held) if piece is None else len(held) // self._size * self._size
        self._held = held[ready:].copy()
        return (held[first : first + self._size] for first in range(0, ready, self._size))


class CtcScorer(Scorer):
    """A network looks both ways, so each step is scored in a window around it."""

    def __init__(self, model: CtcModel) -> None:
        self._model, self._hop = model, round(model.frame_seconds * model.sample_rate)
        self._samples, self._scored = np.empty(0, np.float32), 0  # Frames at its start that are only context.

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        size, seconds = block_frames(self._model.frame_seconds), self._model.frame_seconds
        step, before, after = _STEP_BLOCKS * size, round(_BEFORE_SECONDS / seconds), round(_AFTER_SECONDS / seconds)
        self._samples = self._samples if piece is None else np.concatenate([self._samples, piece])
        while len(self._samples) >= (needed := (self._scored + step + after) * self._hop):
            yield from np.split(self._scores(self._samples[:needed])[:step], _STEP_BLOCKS)
            dropped = max(self._scored + step - before, 0)
            self._samples, self._scored = self._samples[dropped * self._hop :], self._scored + step - dropped
        if piece is None:
            yield self._scores(self._samples)

    def _scores(self, samples: Floats) -> Floats:
        return self._model.score_lazily([samples]).inputs[0, self._scored :].cpu().numpy()


class HmmScorer(Scorer):
    """The cepstral mean is that of the latest utterances, without the silences between them."""

    def __init__(self, model: GmmModel) -> None:
        self._model, self._front_end, options = model, model.front_end, model.front_end.options
        if options.divide_by_deviation:
            raise ArgumentError("this model divides by a whole recording's deviation, so it cannot stream")
        self._samples = np.zeros(options.hop, np.float32)  # One frame too early, for pre-emphasis.
        self._energies, self._cepstra = (
            torch.empty(1, 0, size, device=model.device) for size in (options.filters, options.cepstra)
        )
        self._first = self._done = 0  # In the cepstra: the utterance's first frame, and the next to be scored.

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        options, size = self._front_end.options, block_frames(self._model.frame_seconds)
        self._samples = self._samples if piece is None else np.concatenate([self._samples, piece])
        while len(self._samples) >= (needed := size * options.hop + options.window):
            self._analyse(self._samples[:needed], size)
            self._samples = self._samples[size * options.hop :]
            yield self._scores(self._done, max(self._cepstra.shape[1] - DELTA_REACH, self._done))
        if piece is None:
            self._analyse(self._samples, size + 1)
            yield self._scores(self._done, self._cepstra.shape[1])

    def again(self) -> Floats:
        return self._scores(self._first, self._done)

    def end_utterance(self, carried: int, *, had_words: bool) -> None:
        following = max(self._done - carried, self._first)
        earlier = self._cepstra[:, : following if had_words else self._first][:, -_MEAN_FRAMES:]
        self._cepstra = torch.cat([earlier, self._cepstra[:, following:]], dim=1)
        self._first, self._done = earlier.shape[1], earlier.shape[1] + self._done - following

    def _analyse(self, samples: Floats, most_frames: int) -> None:
        centred = torch.from_numpy(samples - samples.mean())[None].to(self._model.device)
        energies, counts = self._front_end.energies(centred, torch.tensor([len(samples)]))
        if new := min(int(counts) - 1, most_frames):
            self._energies = torch.cat([self._energies[:, -_NOISE_FRAMES:], energies[:, 1 : 1 + new]], dim=1)
            self._cepstra = torch.cat([self._cepstra, self._front_end.from_energies(self._energies, new)], dim=1)
        self.is_settled = self._cepstra.shape[1] >= _SETTLED_FRAMES or not self._front_end.options.subtract_mean

    def _scores(self, first: int, end: int) -> Floats:
        self._done, before = end, min(first, DELTA_REACH)
        if first == end:
            return np.empty((0, self._model.topology.state_count), np.float32)
        window = self._cepstra[:, first - before : end + DELTA_REACH]
        mean = self._front_end.mean(self._cepstra[:, -_MEAN_FRAMES:])
        features = self._front_end.features(window, torch.tensor([window.shape[1]], device=window.device), mean)
        return np.asarray(self._model.score(features[:, before : before + end - first])[0].cpu())


def block_frames(frame_seconds: float) -> int:
    return max(round(BLOCK_SECONDS / frame_seconds), 1)
