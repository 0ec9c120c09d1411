"""Scores a GMM's frames as samples arrive, with live cepstral mean normalisation (CMN)."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchdecode.acoustic.features.front_end import DELTA_REACH, FrontEnd
from torchdecode.acoustic.live import Floats, Scorer, block_frames
from torchdecode.base.errors import ArgumentError

_NOISE_FRAMES = 1000  # Noise removal has forgotten nearly all before these.
_MEAN_FRAMES = 2000  # The cepstral mean is of at most so many,
_SETTLED_FRAMES = 250  # and is trusted after so many.


class CepstralScorer(Scorer):
    """The cepstral mean is that of the latest utterances, without the silences between them."""

    def __init__(self, front_end: FrontEnd, score: Callable[[Tensor], Tensor], columns: int) -> None:
        """score: from features (batch, frame, feature) to scores with so many columns."""
        options = front_end.options
        if options.divide_by_deviation:
            raise ArgumentError("this model divides by a whole recording's deviation, so it cannot stream")
        self._front_end = front_end
        self._score = score
        self._columns = columns
        self._block_frames = block_frames(options.hop / options.sample_rate)
        self._samples = np.zeros(options.hop, np.float32)  # One frame too early, for pre-emphasis.
        self._energies = front_end.window.new_empty(1, 0, options.filters)
        self._cepstra = front_end.window.new_empty(1, 0, options.cepstra)
        self._first = 0  # In the cepstra: the utterance's first frame,
        self._done = 0  # and the next to be scored.
        self.is_settled = not options.subtract_mean

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        options = self._front_end.options
        block_samples = self._block_frames * options.hop
        if piece is not None:
            self._samples = np.concatenate([self._samples, piece])
        while len(self._samples) >= block_samples + options.window:
            self._analyse(self._samples[: block_samples + options.window], self._block_frames)
            self._samples = self._samples[block_samples:]
            yield self._scores(self._done, max(self._cepstra.shape[1] - DELTA_REACH, self._done))
        if piece is None:
            self._analyse(self._samples, self._block_frames + 1)
            yield self._scores(self._done, self._cepstra.shape[1])

    def again(self) -> list[Floats]:
        scores = self._scores(self._first, self._done)
        return np.array_split(scores, len(scores) // self._block_frames + 1)

    def end_utterance(self, carried: int, *, had_words: bool) -> None:
        following = max(self._done - carried, self._first)
        earlier = self._cepstra[:, : following if had_words else self._first][:, -_MEAN_FRAMES:]
        self._cepstra = torch.cat([earlier, self._cepstra[:, following:]], dim=1)
        self._first = earlier.shape[1]
        self._done = self._first + self._done - following

    def _analyse(self, samples: Floats, most_frames: int) -> None:
        centred = torch.from_numpy(samples - samples.mean())[None].to(self._cepstra.device)
        energies, counts = self._front_end.energies(centred, torch.tensor([len(samples)]))
        if new := min(int(counts) - 1, most_frames):
            self._energies = torch.cat([self._energies[:, -_NOISE_FRAMES:], energies[:, 1 : 1 + new]], dim=1)
            self._cepstra = torch.cat([self._cepstra, self._front_end.from_energies(self._energies, new)], dim=1)
        self.is_settled = self._cepstra.shape[1] >= _SETTLED_FRAMES or not self._front_end.options.subtract_mean

    def _scores(self, first: int, end: int) -> Floats:
        self._done = end
        if first == end:
            return np.empty((0, self._columns), np.float32)
        before = min(first, DELTA_REACH)
        window = self._cepstra[:, first - before : end + DELTA_REACH]
        mean = self._front_end.mean(self._cepstra[:, -_MEAN_FRAMES:])
        features = self._front_end.features(window, torch.tensor([window.shape[1]], device=window.device), mean)
        return np.asarray(self._score(features[:, before : before + end - first])[0].cpu())
