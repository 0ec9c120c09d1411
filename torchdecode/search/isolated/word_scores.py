"""Normalises single words' cepstra for Gaussians that were trained on whole sentences."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.hmm.model import GmmModel

# A sentence's background hides the room's echo of a word, which a clean recording would leave to pass for more phones.
_NOISE_FLOOR = 0.002  # Of the loudest sample.
_PEAK_ABOVE_MEAN = 4.6  # The mean log energy of a word's loudest frame, over that of a sentence.
_USUAL_FRAMES = 300  # A word's own mean is mostly its vowel, so the usual one counts for this many frames.


def with_noise_floor(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """The noise is always the same, so that results can be repeated."""
    noise = np.random.default_rng(0).standard_normal(len(samples), np.float32)
    return samples + noise * np.float32(_NOISE_FLOOR * np.abs(samples).max(initial=0))


class Cepstra(NamedTuple):
    """One recording's, before normalisation."""

    model: GmmModel
    values: Tensor  # (frame, cepstrum)

    @classmethod
    def of(cls, model: GmmModel, samples: NDArray[np.float32]) -> "Cepstra":
        values, frames = model.front_end.cepstra(torch.from_numpy(samples)[None], torch.tensor([len(samples)]))
        return cls(model, values[0, : int(frames)])

    def loudness(self) -> NDArray[np.float32]:
        """Return C0 as the mean of the log energies."""
        return (self.values[:, 0] / self._c0_gain()).numpy()

    def scores(self, spans: list[slice], usual: Tensor | None) -> list[NDArray[np.float32]]:
        """Return (frame, state) for each word. `usual` is the mean cepstrum of speech, if it is known."""
        if not spans:
            return []
        front_end = self.model.front_end
        words = [self.values[span] for span in spans]
        speech = torch.cat(words)
        found = []
        mean = speech.mean(dim=0)
        if usual is not None:
            mean = usual.lerp(mean, len(speech) / (len(speech) + _USUAL_FRAMES))
        for word in words:
            mean[0] = word[:, 0].max() - _PEAK_ABOVE_MEAN * self._c0_gain()
            features = front_end.features(word[None], torch.tensor([len(word)]), mean)
            found.append(self.model.score(features)[0].numpy())
        return found

    def _c0_gain(self) -> Tensor:
        return self.model.front_end.cosines[:, 0].sum()
