"""A recording's channels side by side, and what tells a speaker from the leak of another channel's."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from torchdecode.audio.samples import Samples
from torchdecode.audio.sound import BLOCK_SAMPLES

_LEAST_SECONDS = 0.4  # That are compared. Over less, two voices can be alike by chance.
_LONGEST_DELAY = 0.3  # Seconds, as of a telephone line's echo.
_WINDOW_SECONDS = 0.032
_LOWER_CHANNELS_LEAD = 1.5  # In energy. Of two channels that hold the same, the first then keeps every word.


class Likeness(NamedTuple):
    """Of a stretch of one channel to a louder one."""

    share: float  # Of its sound that is the other's, delayed and filtered: from 0 to 1.
    decibels: float  # Its level, against the other's.


class Channels:
    """They are held in a temporary file, since the input may be hours long, and a pipe can be read only once."""

    def __init__(self, blocks: Iterable[Samples], rate: int) -> None:
        """blocks: (sample, channel)."""
        self._rate = rate
        self.count = 1
        with tempfile.TemporaryFile() as file:
            for block in blocks:
                self.count = block.shape[1]
                file.write(block.tobytes())
            file.flush()
            samples = np.memmap(file, np.float32, "r") if file.tell() else np.empty(0, np.float32)
        self._samples = samples.reshape(-1, self.count)

    def blocks(self, channel: int) -> Iterator[Samples]:
        firsts = range(0, len(self._samples), BLOCK_SAMPLES)
        return (np.array(self._samples[first : first + BLOCK_SAMPLES, channel]) for first in firsts)

    def likeness(self, channel: int, start: float, end: float) -> Likeness | None:
        """Return None if no other channel is louder around these seconds."""
        if (other := self._louder(channel, start, end)) is None:
            return None
        own = self._excerpt(start, end)[:, channel]
        around = self._excerpt(start, end, _LONGEST_DELAY)[:, other]
        size = 1 << len(around).bit_length()
        cross = np.fft.rfft(around, size) * np.fft.rfft(own, size).conj()
        whitened = cross / np.sqrt(np.abs(cross) + 1e-20)  # Or one loud harmonic would choose the delay.
        lag = int(np.abs(np.fft.irfft(whitened, size)[: len(around) - len(own) + 1]).argmax())
        aligned = around[lag : lag + len(own)]
        ratio = (own.var() + 1e-20) / (aligned.var() + 1e-20)
        if ratio >= _LOWER_CHANNELS_LEAD ** (channel - other):
            return None
        mine, theirs = self._spectra(own), self._spectra(aligned)
        explained = np.abs((mine * theirs.conj()).sum(axis=0)) ** 2 / ((np.abs(theirs) ** 2).sum(axis=0) + 1e-20)
        energies = (np.abs(mine) ** 2).sum(axis=0) + 1e-20
        share = np.average(explained / energies, weights=np.sqrt(energies))
        return Likeness(float(share), float(10 * np.log10(ratio)))

    def _louder(self, channel: int, start: float, end: float) -> int | None:
        """Return the channel that is loudest around these seconds, unless it is this one."""
        inside, around = (self._excerpt(start, end, margin).var(axis=0) for margin in (0, _LONGEST_DELAY))
        energies = np.maximum(inside, around)
        energies[channel] = inside[channel]
        loudest = int((energies / _LOWER_CHANNELS_LEAD ** np.arange(self.count)).argmax())
        return None if loudest == channel else loudest

    def _spectra(self, samples: Samples) -> np.ndarray:
        size = round(_WINDOW_SECONDS * self._rate)
        return np.fft.rfft(np.lib.stride_tricks.sliding_window_view(samples, size)[:: size // 2] * np.hanning(size))

    def _excerpt(self, start: float, end: float, margin: float = 0.0) -> Samples:
        """Return (sample, channel), with silence beyond the recording's ends."""
        extra = round(max(_LEAST_SECONDS - (end - start), 0) / 2 * self._rate) + round(margin * self._rate)
        first, last = round(start * self._rate) - extra, round(end * self._rate) + extra
        inside = self._samples[max(first, 0) : last]
        before = max(-first, 0)
        return np.pad(inside, ((before, last - first - before - len(inside)), (0, 0)))
