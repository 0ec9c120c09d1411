"""The MFCC front ends of Sphinx models and of Gupta, Lennig and Mermelstein, batched over padded recordings."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdecode.acoustic.features.noise import remove_noise
from torchdecode.acoustic.model import check_samples
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import widest_float
from torchdecode.base.kernels.products import matmul

_INT16_SCALE = 32768.0  # The models' constants assume samples in 16-bit units.
_ENERGY_OFFSET = 1e-4  # Sphinx's: it keeps the logarithm of digital silence finite.
_SPECTRUM_BLOCK = 256  # Frames at a time, so that spectra stay in the processor's cache.
_LOUD_SHARE = 0.05  # Of the frames. So few may be clicks, and the next has the level of loud speech.
_SPEECH_RANGE = 7.0  # Below that, in natural logs of energy: 30 dB.
DELTA_REACH = 4  # The most frames on either side that a difference reads.
_MEL_KNEE_HZ = 700  # Where the mel scale turns from linear to logarithmic.
_STREAMS = {"1s_c_d_dd": 3, "s2_4x": 4, "syllabic": 2}  # Sets of cepstra or their differences, in each layout.
_LINEAR_FILTERS, _LINEAR_STEP_HZ = 10, 100.0  # Of the syllabic layout.
_LOUDNESS = (0.0016, 0.0256, 0.1296, 0.4096)  # Its C0 weighs the lowest channels so, and the others by 1.


@dataclass(frozen=True, kw_only=True)
class FrontEndOptions:
    """The defaults are Sphinx's. A model only works with the settings that it was trained with."""

    sample_rate: int = 16000
    frames_per_second: int = 100
    window_seconds: float = 0.025625
    fft_size: int = 0  # 0 is the smallest power of two that holds the window.
    pre_emphasis: float = 0.97
    remove_dc: bool = False
    filters: int = 40
    low_hz: float = 133.33334
    high_hz: float = 6855.4976
    round_filters: bool = True
    unit_area: bool = True
    remove_noise: bool = False
    transform: Literal["legacy", "dct", "htk"] = "legacy"
    cepstra: int = 13
    lifter: int = 0
    subtract_mean: bool = True
    divide_by_deviation: bool = False
    layout: Literal["1s_c_d_dd", "s2_4x", "syllabic"] = "1s_c_d_dd"

    def __post_init__(self) -> None:
        self._require("sample_rate", 1000 <= self.sample_rate <= 192_000, "between 1000 and 192000")
        self._require("frames_per_second", 1 <= self.frames_per_second <= 1000, "between 1 and 1000")
        self._require("window_seconds", 0.002 <= self.window_seconds <= 0.5, "between 0.002 and 0.5")
        self._require("fft_size", not self.fft_size or self.window <= self.fft_size <= 1 << 17, "at least the window")
        self._require("pre_emphasis", 0 <= self.pre_emphasis <= 1, "between 0 and 1")
        self._require("filters", 1 <= self.filters <= 512, "between 1 and 512")
        self._require("cepstra", 1 <= self.cepstra <= self.filters, "between 1 and the number of filters")
        self._require("low_hz", 0 <= self.low_hz < self.high_hz, "between 0 and high_hz")
        self._require("high_hz", self.high_hz <= self.sample_rate / 2 + 1, "at most half the sample rate")
        self._require("lifter", 0 <= self.lifter <= 1000, "between 0 and 1000")
        self._require("transform", self.transform in ("legacy", "dct", "htk"), "legacy, dct or htk")
        self._require("layout", self.layout in _STREAMS, "one of " + ", ".join(_STREAMS))
        self._require("low_hz", self.layout != "syllabic" or self.low_hz == 0, "0 for the syllabic layout")

    def _require(self, name: str, condition: bool, expected: str) -> None:
        if not condition:
            raise ArgumentError(f"{name} must be {expected}, got {getattr(self, name)!r}")

    @property
    def window(self) -> int:
        return int(self.window_seconds * self.sample_rate + 0.5)

    @property
    def hop(self) -> int:
        return int(self.sample_rate / self.frames_per_second + 0.5)

    @property
    def feature_size(self) -> int:
        return _STREAMS[self.layout] * self.cepstra - (self.layout != "1s_c_d_dd")


class FrontEnd(nn.Module):
    """Samples to cepstra after mean normalisation (CMN), with their deltas.

    Last come `projection` (output, feature), and a speaker's fMLLR `adaptation` (output, output + 1).
    """

    window: Tensor
    filter_bank: Tensor
    cosines: Tensor
    projection: Tensor | None
    adaptation: Tensor | None

    def __init__(self, options: FrontEndOptions, projection: NDArray[np.float32] | None = None) -> None:
        super().__init__()
        self.options = options
        self.mean_skips_pauses = False  # This suits a few words between long pauses.
        self.fft_size = options.fft_size or 1 << (options.window - 1).bit_length()
        self.register_buffer("window", torch.tensor(np.hamming(options.window) * _INT16_SCALE, dtype=torch.float32))
        self.register_buffer("filter_bank", torch.tensor(_filter_bank(options, self.fft_size), dtype=torch.float32))
        self.register_buffer("cosines", torch.tensor(_liftered_cosines(options), dtype=torch.float32))
        self.register_buffer("projection", None if projection is None else torch.tensor(projection))
        self.register_buffer("adaptation", None)
        self.size = options.feature_size if projection is None else len(projection)

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 features (batch, frame, feature) and their lengths (batch,).

        samples: (batch, sample), between -1 and 1. lengths: (batch,). Padding may hold anything.
        """
        cepstra, frame_counts = self.cepstra(samples, lengths)
        return self.features(cepstra, frame_counts), frame_counts

    def features(self, cepstra: Tensor, frame_counts: Tensor, mean: Tensor | None = None) -> Tensor:
        """Finish what `cepstra` began. `mean` (cepstrum,) takes the place of each recording's own."""
        features = self._with_differences(self._cmn(cepstra, frame_counts, mean), frame_counts)
        features = features if self.projection is None else matmul(features, self.projection.T)
        return features if self.adaptation is None else affine(features, self.adaptation)

    def cepstra(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cepstra (batch, frame, cepstrum) before normalisation, and their lengths."""
        energies, frame_counts = self.energies(samples, lengths)
        return self.from_energies(energies, energies.shape[1]), frame_counts

    def from_energies(self, energies: Tensor, count: int) -> Tensor:
        """Return the cepstra of the last `count` frames. Noise removal learns from those before them."""
        cleaned = remove_noise(energies) if self.options.remove_noise else energies
        return matmul((cleaned[:, -count:] + _ENERGY_OFFSET).log(), self.cosines)

    def mean(self, cepstra: Tensor, inside: Tensor | bool = True) -> Tensor:
        levels = cepstra[..., :1]
        counted = (levels >= 0) & inside  # Digital silence would drag it far down.
        if self.mean_skips_pauses and levels.shape[1]:
            ranks = (_LOUD_SHARE * counted.sum(dim=1, keepdim=True)).long()
            loud = levels.where(counted, 0).sort(dim=1, descending=True).values.gather(1, ranks)
            counted &= levels >= loud - _SPEECH_RANGE * self.cosines[:, 0].sum()
        return _mean_where(cepstra, counted)

    def energies(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return those of the filters (batch, frame, filter), and their lengths."""
        check_samples(samples, lengths)
        lengths = lengths.to(samples.device)
        frames = self._frames(samples.float(), lengths)
        energies = torch.cat([self._energies(block) for block in frames.split(_SPECTRUM_BLOCK, dim=1)], dim=1)
        return energies, self.frame_counts(lengths)

    def frame_counts(self, lengths: Tensor) -> Tensor:
        """Count every whole frame, and one more that is filled with zeros."""
        whole = ((lengths - self.options.window) // self.options.hop + 1).clamp(min=0)
        return whole + (lengths > 0)

    def _frames(self, samples: Tensor, lengths: Tensor) -> Tensor:
        options = self.options
        size = samples.shape[1]
        emphasised = samples.new_zeros(len(samples), max(size + options.hop, options.window))
        emphasised[:, :size] = samples
        emphasised[:, 1:size].sub_(samples[:, :-1], alpha=options.pre_emphasis)
        emphasised.masked_fill_(torch.arange(emphasised.shape[1], device=samples.device) >= lengths[:, None], 0)
        return emphasised.unfold(1, options.window, options.hop)

    def _energies(self, frames: Tensor) -> Tensor:
        if self.options.remove_dc:
            frames = frames - frames.mean(dim=2, keepdim=True)
        spectrum = torch.view_as_real(torch.fft.rfft(frames * self.window, self.fft_size))
        return matmul(spectrum.square().flatten(2), self.filter_bank)

    def _cmn(self, cepstra: Tensor, frame_counts: Tensor, mean: Tensor | None) -> Tensor:
        """Cepstral mean normalisation, and that of the variance if the model wants it."""
        if not self.options.subtract_mean:
            return cepstra
        inside = (torch.arange(cepstra.shape[1], device=cepstra.device) < frame_counts[:, None])[..., None]
        cepstra = cepstra - (self.mean(cepstra, inside) if mean is None else mean)
        if self.options.divide_by_deviation:
            cepstra = cepstra / _mean_where(cepstra.square(), inside).sqrt().clamp(min=1e-6)
        return cepstra

    def _with_differences(self, cepstra: Tensor, frame_counts: Tensor) -> Tensor:
        frames = cepstra.shape[1]
        sources = torch.arange(-DELTA_REACH, frames + DELTA_REACH, device=cepstra.device)
        sources = sources.minimum(frame_counts[:, None] - 1).clamp(min=0)  # Repeat each recording's own edges.
        padded = cepstra.take_along_dim(sources[..., None], dim=1)

        def shifted(offset: int) -> Tensor:
            return padded.narrow(1, DELTA_REACH + offset, frames)

        first = shifted(2) - shifted(-2)
        if self.options.layout == "syllabic":
            return torch.cat([cepstra[..., 1:], first], dim=2)
        second = (shifted(3) - shifted(-1)) - (shifted(1) - shifted(-3))
        if self.options.layout == "1s_c_d_dd":
            return torch.cat([cepstra, first, second], dim=2)
        wide = shifted(4) - shifted(-4)
        energy = [part[..., :1] for part in (cepstra, first, second)]
        return torch.cat([cepstra[..., 1:], first[..., 1:], wide[..., 1:], *energy, second[..., 1:]], dim=2)


def affine(features: Tensor, transform: Tensor) -> Tensor:
    return matmul(features, transform[:, :-1].T) + transform[:, -1]


def _mean_where(values: Tensor, counted: Tensor) -> Tensor:
    total = values.where(counted, 0).sum(dim=1, keepdim=True, dtype=widest_float(values.device))
    return (total / counted.sum(dim=1, keepdim=True).clamp(min=1)).float()


def _filter_bank(options: FrontEndOptions, fft_size: int) -> NDArray[np.float64]:
    """Return triangles on the mel scale as (2 * bin, filter): a bin's real and imaginary parts each have a row."""
    bin_hz = options.sample_rate / fft_size
    low, high = (math.log1p(hz / _MEL_KNEE_HZ) for hz in (options.low_hz, options.high_hz))
    points = _MEL_KNEE_HZ * np.expm1(np.linspace(low, high, options.filters + 2))
    if options.layout == "syllabic":
        linear = np.arange(_LINEAR_FILTERS + 1) * _LINEAR_STEP_HZ
        points = np.r_[linear[:-1], np.geomspace(linear[-1], options.high_hz, options.filters + 2 - _LINEAR_FILTERS)]
    if options.round_filters:
        points = np.floor(points / bin_hz + 0.5) * bin_hz
    if not np.diff(points).all():
        raise ArgumentError(f"{options.filters} filters are too many for an FFT of {fft_size} points")
    left = points[:-2]
    centre = points[1:-1]
    right = points[2:]
    hz = np.arange(fft_size // 2 + 1)[:, None] * bin_hz
    weights = np.minimum((hz - left) / (centre - left), (right - hz) / (right - centre)).clip(min=0)
    weights[-1] = 0
    return np.repeat(weights * 2 / (right - left) if options.unit_area else weights, 2, axis=0)


def _liftered_cosines(options: FrontEndOptions) -> NDArray[np.float64]:
    """Return the (filter, cepstrum) matrix from log energies to cepstra."""
    orders = np.arange(options.cepstra)
    filters = options.filters
    cosines = np.cos(np.pi * orders * (np.arange(filters)[:, None] + 0.5) / filters)
    if options.layout == "syllabic":
        cosines[: len(_LOUDNESS), 0] = _LOUDNESS
    elif options.transform == "legacy":
        cosines /= filters
        cosines[0] /= 2
    else:
        cosines *= math.sqrt(2 / filters)
        if options.transform == "dct":
            cosines[:, 0] /= math.sqrt(2)
    if options.lifter:
        cosines *= 1 + options.lifter // 2 * np.sin(np.pi * orders / options.lifter)
    return np.asarray(cosines)
