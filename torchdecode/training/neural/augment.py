"""Makes a recording sound as if from another room and another microphone. No sound moves in time."""

import numpy as np
from numpy.random import Generator

from torchdecode.audio.samples import Samples
from torchdecode.training.neural.sounds import Wave, any_sound, fft_size, filtered, log_uniform

# How often each is applied.
_ECHO = 0.35
_NOISE = 0.6
_COLOUR = 0.6
_NARROW_BAND = 0.15  # Of those that are coloured.

_ECHO_SECONDS = (0.1, 0.8)  # Until it has fallen by 60 dB.
_DIRECT_DECIBELS = (0, 15)  # Above the echo.
_SPEECH_DECIBELS = (3, 30)  # Above the noise.
_COLOUR_DECIBELS = 6  # The deviation of the gain in each band.
_COLOUR_BANDS = 10
_PEAKS = (0.02, 1.0)


def augmented(samples: Samples, rate: int, random: Generator) -> Samples:
    sound = samples.astype(np.float64)
    if random.random() < _ECHO:
        sound = with_echo(sound, rate, random)
    if random.random() < _NOISE:
        noise = any_sound(random, len(sound), rate)
        sound += noise * _level(sound) / _level(noise) / _amplitude(random.uniform(*_SPEECH_DECIBELS))
    if random.random() < _COLOUR:
        sound = _coloured(sound, rate, random)
    return (sound * log_uniform(random, *_PEAKS) / max(np.abs(sound).max(), 1e-9)).astype(np.float32)


def with_echo(sound: Wave, rate: int, random: Generator) -> Wave:
    """A room's response is taken to be noise that dies away."""
    length = round(random.uniform(*_ECHO_SECONDS) * rate)
    response = random.standard_normal(length) * _amplitude(np.linspace(0, -60, length))
    response /= np.linalg.norm(response) * _amplitude(random.uniform(*_DIRECT_DECIBELS))
    response[0] = 1
    size = fft_size(len(sound) + length)
    return np.fft.irfft(np.fft.rfft(sound, size) * np.fft.rfft(response, size), size)[: len(sound)]


def _coloured(sound: Wave, rate: int, random: Generator) -> Wave:
    centres = np.geomspace(100, rate / 2, _COLOUR_BANDS)
    decibels = random.normal(0, _COLOUR_DECIBELS, _COLOUR_BANDS)
    highest = random.uniform(3400, 6000) if random.random() < _NARROW_BAND else np.inf
    return filtered(sound, rate, lambda hz: _amplitude(np.interp(hz, centres, decibels)) / (1 + (hz / highest) ** 40))


def _level(sound: Wave | Samples) -> float:
    return max(float(sound.std()), 1e-9)


def _amplitude(decibels: Wave | float) -> Wave:
    return np.asarray(10 ** (decibels / 20))
