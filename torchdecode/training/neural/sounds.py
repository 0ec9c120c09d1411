"""Synthesises what is not speech: tones, tunes, clicks, wind, hum and hiss.

The ranges are wide on purpose, so that a head learns "not speech" and not these very sounds.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from torchdecode.audio.samples import Samples

Wave = NDArray[np.float64]

_SCALE = (0, 2, 4, 5, 7, 9, 11, 12, 14, 16)  # Semitones.
_CHORD = (1, 5 / 4, 3 / 2)


def any_sound(random: Generator, size: int, rate: int) -> Samples:
    """Return one kind or a mixture of two, with a peak of 1."""
    first, second = (_normalised(_KINDS[kind](random, size, rate)) for kind in random.integers(len(_KINDS), size=2))
    mixed = first + second * log_uniform(random, 0.003, 1) * (random.random() < 0.5)
    return _normalised(mixed).astype(np.float32)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def filtered(samples: NDArray[np.floating], rate: int, gain: Callable[[Wave], Wave]) -> Wave:
    """gain: of each frequency in Hz."""
    size = fft_size(len(samples))
    hz = np.arange(size // 2 + 1, dtype=np.float64) * rate / size
    return np.fft.irfft(np.fft.rfft(samples, size) * gain(hz), size)[: len(samples)]


def fft_size(least: int) -> int:
    """Round up to one with small factors."""
    step = 1 << max(least.bit_length() - 4, 1)
    return (least // step + 1) * step


def _tones(random: Generator, size: int, rate: int) -> Wave:
    """Steady, sweeping or wailing like a siren; one or two at once; held or beeping."""
    seconds = np.arange(size) / rate
    sweep = random.uniform(-2, 2) * np.linspace(0, 1, size) * (random.random() < 0.3)
    wail = random.uniform(0, 0.5) * np.sin(log_uniform(random, 1, 40) * seconds) * (random.random() < 0.3)
    hz = log_uniform(random, 60, 4000) * 2 ** (sweep + wail)
    timbre = _timbre(random)
    sound = _voice(hz, timbre, rate) + _voice(hz * random.uniform(1.05, 2), timbre, rate) * (random.random() < 0.3)
    period = log_uniform(random, 0.1, 3)
    return sound if random.random() < 0.5 else sound * (seconds % period < period * random.uniform(0.2, 0.8))


def _tune(random: Generator, size: int, rate: int) -> Wave:
    """Notes or chords of one scale, plucked or held, with or without vibrato."""
    sound = np.zeros(size)
    key = log_uniform(random, 80, 900)
    beat = log_uniform(random, 0.1, 0.6)
    timbre = _timbre(random)
    attack = log_uniform(random, 0.002, 0.08)
    decay = log_uniform(random, 0.08, 5)
    vibrato = random.uniform(0, 0.03) * (random.random() < 0.4)
    ratios = _CHORD if random.random() < 0.3 else _CHORD[:1]
    first = 0
    while first < size:
        seconds = np.arange(min(round(beat * random.choice((1, 1, 2, 3)) * rate), size - first)) / rate
        hz = key * 2 ** (random.choice(_SCALE) / 12) * (1 + vibrato * np.sin(35 * seconds))
        envelope = np.minimum(np.minimum(seconds, seconds[::-1]) / attack, 1) * np.exp(-seconds / decay)
        sound[first : first + len(seconds)] = envelope * sum(_voice(hz * ratio, timbre, rate) for ratio in ratios)
        first += len(seconds)
    return sound


def _clicks(random: Generator, size: int, rate: int) -> Wave:
    """Ticks, knocks, claps and crackle, regular or not."""
    sound = np.zeros(size)
    gap = log_uniform(random, 0.03, 1.5) * rate
    jitter = random.choice((0, 0.9))
    length = log_uniform(random, 0.00005, 0.05) * rate
    first = int(random.integers(max(min(round(gap), size // 2), 1)))
    while first < size:
        burst = sound[first : first + int(6 * length) + 1]
        burst += random.uniform(0.3, 1) * random.standard_normal(len(burst)) * np.exp(-np.arange(len(burst)) / length)
        first += int(gap * (1 + jitter * random.uniform(-1, 1)))
    return sound if random.random() < 0.4 else _resonant(random, sound, rate)


def _wind(random: Generator, size: int, rate: int) -> Wave:
    """Gusts, each band of them on its own."""
    gusts = int(size / rate * log_uniform(random, 0.3, 6)) + 2

    def band() -> Wave:
        strength = np.interp(np.linspace(0, gusts - 1, size), np.arange(gusts), random.random(gusts) ** 2)
        return strength * _normalised(_resonant(random, _hiss(random, size, rate), rate))

    return band() + band()


def _hum(random: Generator, size: int, rate: int) -> Wave:
    return _voice(np.full(size, random.choice((50.0, 60.0, 100.0, 120.0))), _timbre(random), rate)


def _hiss(random: Generator, size: int, rate: int) -> Wave:
    """From white to brown."""
    slope = random.uniform(0, 1)
    return filtered(random.standard_normal(size), rate, lambda hz: (hz + 30) ** -slope)


_KINDS = (_tones, _tones, _tune, _tune, _clicks, _clicks, _wind, _wind, _hum, _hiss)


def _timbre(random: Generator) -> Wave:
    """Return the strength of each harmonic."""
    numbers = np.arange(1, random.choice((1, 1, 3, 6, 12, 24)) + 1)
    strengths = numbers ** -random.uniform(0.3, 2) * random.uniform(0.3, 1, len(numbers))
    return np.asarray(strengths * (numbers % 2 if random.random() < 0.3 else 1))


def _voice(hz: Wave, timbre: Wave, rate: int) -> Wave:
    phase = (2 * np.pi * (hz.cumsum() / rate % 1)).astype(np.float32)
    sound = np.zeros(len(hz))
    for number, strength in enumerate(timbre, 1):
        sound += strength * np.sin(number * phase) * (number * hz < rate / 2)
    return sound


def _resonant(random: Generator, sound: Wave, rate: int) -> Wave:
    centre = log_uniform(random, 80, 5000)
    width = centre * log_uniform(random, 0.05, 2)
    return filtered(sound, rate, lambda hz: 1 / (1 + ((hz - centre) / width) ** 2))


def _normalised(sound: Wave) -> Wave:
    return np.asarray(sound / max(np.abs(sound).max(initial=0), 1e-12))
