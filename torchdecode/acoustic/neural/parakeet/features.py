"""Parakeet's input: log mel spectra, with each mel standardised over the recording. Also where they hold sound."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from torchdecode.acoustic.neural.encoder import inside, slaney_filters
from torchdecode.acoustic.neural.parakeet.shape import FeatureShape
from torchdecode.base.kernels.products import matmul

Mask = NDArray[np.bool_]

_LEAST_ENERGY = 2**-24
_LEAST_DEVIATION = 1e-5

_BANDS = 8  # Each is wide enough for steady noise to vary by only a decibel from frame to frame.
_BACKGROUND_SHARE = 0.1  # Of the frames, in each band.
_AUDIBLE_DECIBELS = 6  # Above the background, in any band.
_LOUD_DECIBELS = 20  # Below the loudest frame, at most.
_TONE_CHANGE = 0.03  # Of the energy, from one frame to the next, at most. No voice is so steady.
_TONE_PEAK = 100  # Times the median mel's energy, at least. Digital silence is steady too.
_MARGIN_FRAMES = 5  # Of silence, that stay on each side of a sound.


class LogMel(nn.Module):
    window: Tensor
    filters: Tensor

    def __init__(self, shape: FeatureShape) -> None:
        super().__init__()
        self._shape = shape
        self.register_buffer("window", torch.hann_window(shape.win_length, periodic=False))
        self.register_buffer("filters", slaney_filters(shape.feature_size, shape.n_fft, shape.sampling_rate))

    def forward(self, samples: Tensor, lengths: Tensor) -> Tensor:
        """Return (batch, spectrum, mel) for samples (batch, sample). A recording has a spectrum for each whole hop."""
        shape = self._shape
        emphasised = samples - (shape.preemphasis or 0) * pad(samples, (1, -1))
        emphasised = emphasised.where(inside(lengths, samples.shape[1], samples.device), 0)
        sizes = shape.n_fft, shape.hop_length, shape.win_length
        spectra = torch.stft(emphasised, *sizes, self.window, pad_mode="constant", return_complex=True).mT[:, :-1]
        return matmul(spectra.real.square() + spectra.imag.square(), self.filters).add_(_LEAST_ENERGY).log_()


def standardised(spectra: Tensor, is_heard: Tensor) -> Tensor:
    """is_heard: bool (batch, spectrum), those that count."""
    weights = is_heard[..., None]
    counts = weights.sum(dim=1, keepdim=True)
    centred = spectra - (spectra * weights).sum(dim=1, keepdim=True) / counts
    variances = (centred * weights).square_().sum(dim=1, keepdim=True) / (counts - 1).clamp(min=1)
    return centred / (variances.sqrt() + _LEAST_DEVIATION)


def frame_energies(spectra: Tensor, stride: int) -> Tensor:
    """Return (batch, frame, mel), with `stride` spectra to a frame."""
    return avg_pool1d(spectra.exp().mT, stride, ceil_mode=True).mT


class Sounds(NamedTuple):
    """For each frame of one recording."""

    is_audible: Mask  # Whether it stands out from the background. Silence, steady noise and tones never do.
    is_loud: Mask  # Whether it is also about as loud as the speech.

    @classmethod
    def of(cls, energies: NDArray[np.float32]) -> "Sounds":
        """energies: (frame, mel)"""
        levels = 10 * np.log10(np.stack([band.mean(axis=1) for band in np.array_split(energies, _BANDS, axis=1)], 1))
        background = np.sort(levels, axis=0)[int(_BACKGROUND_SHARE * len(levels))]
        stands_out = levels > background + _AUDIBLE_DECIBELS
        stands_out[[0, -1]] = False  # A steady sound clicks where it is cut off.
        stands_out[_in_tones(energies)] = False
        peaks = np.where(stands_out, levels, -math.inf).max(axis=1)
        return cls(stands_out.any(axis=1), peaks > peaks.max() - _LOUD_DECIBELS)

    def worth_hearing(self) -> Mask:
        """A recording that is too short to have a background is heard whole."""
        if len(self.is_audible) <= 2 * _MARGIN_FRAMES:
            return np.ones_like(self.is_audible)
        return np.convolve(self.is_audible, np.ones(2 * _MARGIN_FRAMES + 1), "same") > 0


def _in_tones(energies: NDArray[np.float32]) -> Mask:
    """Return the frames of beeps, with the two on each side, which hold their clicks."""
    is_held = np.abs(np.diff(energies, axis=0, append=0)).sum(axis=1) < _TONE_CHANGE * energies.sum(axis=1)
    is_held &= energies.max(axis=1) > _TONE_PEAK * np.median(energies, axis=1)
    return np.convolve(is_held, np.ones(6))[2:-3] > 0
