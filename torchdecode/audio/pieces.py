"""Cuts a recording of any length into pieces that a model can take whole."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdecode.audio.samples import Samples, without_offset
from torchdecode.base.defaults import PIECE_SECONDS

# All in seconds.
WHOLE = 36.0  # A recording up to this long is not cut.
OVERLAP = 1.5  # On each side of a cut that is not in a pause.
_LEAST_PAUSE = 0.15  # A shorter one may be the closure of a stop.
_AMPLE_PAUSE = 0.6  # It probably ends a sentence, so a longer one is no better.
_FRAME = 0.01  # Over which a level is measured.
_LEVEL_SPAN = 2.0  # On each side of a frame: the speech that it is compared with.
_LEAST_DIGITAL_SILENCE = 0.1  # That is worth trimming.

_PAUSE_DECIBELS = 22.0  # Below the loudest frame nearby.
_DIGITAL_SILENCE = 2.5 / 32768  # With room for dither, and at most a thousandth of the peak.
_SILENT_DECIBELS = -90  # Against full scale: about the last bit of 16.

_TELEPHONE_BAND = (300, 3400)  # In Hz.
_UPPER_BAND = (4500, 7000)
_EMPTY_DECIBELS = 58.0  # An upper band this far below the other holds only what resampling leaves.
_SPECTRUM_SIZE = 256  # Samples.
_MOST_SPECTRA = 150  # Enough to tell.


class Piece(NamedTuple):
    samples: Samples
    start: float
    recording_end: float  # So far.
    cut: float = math.inf  # If it overlaps the next, which gives the words after this.
    overlaps: bool = False  # Either of its neighbours.


def cut_into_pieces(
    blocks: Iterable[Samples], rate: int, seconds: tuple[float, float] = PIECE_SECONDS, *, trims_whole: bool = True
) -> Iterator[Piece]:
    """There is at least one. They have no DC offset, and no digital silence at their ends.

    seconds: the least and the most of a piece.
    trims_whole: whether that silence also goes from a recording that is not cut.
    """
    held = np.empty(0, np.float32)
    first = 0  # The place of the held samples in the recording.
    shortest, longest = seconds
    limit = WHOLE
    overlap = 0
    for block in blocks:
        held = np.concatenate([held, block])
        while len(held) > limit * rate:
            limit = min(longest + shortest, WHOLE)  # Once it is cut, all that matters is not to leave a stub.
            pause = _find_pause(held[: int((longest + _LEVEL_SPAN) * rate)], rate, shortest, longest)
            place = pause or int(longest * rate)
            overlaps_last = overlap > 0
            overlap = 0 if pause else int(OVERLAP * rate)
            piece = _tidied(held[: place + overlap], first, rate)._replace(overlaps=overlaps_last or not pause)
            yield piece if pause else piece._replace(cut=(first + place) / rate)
            held = held[place - overlap :]
            first += place - overlap
    if first or trims_whole:
        yield _tidied(held, first, rate)._replace(overlaps=overlap > 0)
    else:
        yield Piece(without_offset(held), 0.0, len(held) / rate)


def is_narrow_band(samples: Samples, rate: int) -> bool:
    """Whether there is sound in the telephone band and none above it, though the rate has room for some."""
    size = _SPECTRUM_SIZE
    if rate < 2 * max(_UPPER_BAND) or len(samples) < rate // 2:
        return False
    windows = sliding_window_view(samples, size)[:: max(len(samples) // _MOST_SPECTRA, size)] * np.hanning(size)
    power = np.square(np.abs(np.fft.rfft(windows))).sum(axis=0)
    hz = np.fft.rfftfreq(size, 1 / rate)
    inside, above = (power[(hz >= low) & (hz <= high)].mean() for low, high in (_TELEPHONE_BAND, _UPPER_BAND))
    return bool(above < inside * 10 ** (-_EMPTY_DECIBELS / 10))


def _find_pause(samples: Samples, rate: int, shortest: float, longest: float) -> int | None:
    """Return the middle of the first ample pause, or else of the longest, that leaves a piece of a good length."""
    hop = round(_FRAME * rate)
    span = round(_LEVEL_SPAN / _FRAME)
    decibels = 10 * np.log10(samples[: len(samples) // hop * hop].reshape(-1, hop).var(axis=1) + 1e-12)
    peaks = sliding_window_view(np.pad(decibels, span, mode="edge"), 2 * span + 1).max(axis=1)
    quiet = (
        (decibels < peaks - _PAUSE_DECIBELS) | (peaks < decibels.max() - _PAUSE_DECIBELS) | (peaks < _SILENT_DECIBELS)
    )
    firsts, ends = np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2).T
    middles = ((firsts + ends) // 2).clip(round(shortest / _FRAME), round(longest / _FRAME))
    lengths = 2 * np.minimum(middles - firsts, ends - middles) * _FRAME
    return int(middles[lengths.clip(max=_AMPLE_PAUSE).argmax()]) * hop if (lengths >= _LEAST_PAUSE).any() else None


def _tidied(samples: Samples, first: int, rate: int) -> Piece:
    """Digital silence is far below any background that a model has heard, and would upset its normalisation."""
    start = _silent_run(samples, rate)
    end = len(samples) - _silent_run(samples[::-1], rate)
    start, end = (start, end) if start < end else (0, len(samples))
    return Piece(without_offset(samples[start:end]), (first + start) / rate, (first + len(samples)) / rate)


def _silent_run(samples: Samples, rate: int) -> int:
    least = round(_LEAST_DIGITAL_SILENCE * rate)
    if len(samples) <= least or np.ptp(samples[:least]) > 2 * _DIGITAL_SILENCE:
        return 0
    run = int((np.abs(samples - np.median(samples[:least])) > min(_DIGITAL_SILENCE, 1e-3 * np.ptp(samples))).argmax())
    return run if run >= least else 0
