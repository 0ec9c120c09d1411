"""The encoder's output for the recordings, for varied copies of them and for sounds without speech, kept on disk."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdecode.acoustic.neural.encoder import Encoder
from torchdecode.audio.read import load_audio
from torchdecode.audio.samples import Samples
from torchdecode.base.errors import FileError, file_errors
from torchdecode.base.storage.arrays import map_arrays, store_arrays
from torchdecode.base.storage.cache import digest, source_digest
from torchdecode.training.corpus import Prepared, Track
from torchdecode.training.neural.sounds import Wave, any_sound, fft_size, filtered, log_uniform
from torchdecode.training.options import TrainOptions

_KIND = "torchdecode encoded example"
_VERSION = 1
_LARGEST_CODE = 127  # Features are stored in 8 bits, with a scale for each.

_SPEEDS = (0.85, 1.15)
_PAUSE_FRAMES = 25  # A copy keeps at most so many at each end,
_EXCERPT_SHARE = 0.2  # and so many copies keep only a part of the speech.
_LEAST_EXCERPT_FRAMES = 25
_SOUNDS_SHARE = 0.08  # Of all examples.
_SOUND_SECONDS = (0.5, 10)
_SILENT_SHARE = 0.04  # Of the sounds: digital silence.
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


class ExampleId(NamedTuple):
    recording: int | None  # None for a sound without speech.
    copy: int  # 0 is the recording as it is.


class Example(NamedTuple):
    codes: Tensor  # int8 (row, feature)
    steps: Tensor  # (feature,) the value of a code of 1
    places: Tensor  # (frame,) the frame of the recording that each one is from

    def features(self) -> Tensor:
        return self.codes * self.steps


class ExampleStore:
    """Each example is a file that is named by what it was made from, so an interrupted run loses at most one."""

    def __init__(self, folder: Path, encoder: Encoder, recordings: Sequence[Prepared], options: TrainOptions) -> None:
        self.encoder = encoder
        self._folder = folder
        self._recordings = recordings
        self._options = options
        _, weights, taps = encoder.identity
        self._key = digest(
            weights,
            repr((taps, options.vary_speed)),
            source_digest("acoustic/neural", "training/neural"),
        )

        self.originals = [ExampleId(number, 0) for number in range(len(recordings))]
        speech = [one._replace(copy=copy) for one in self.originals for copy in range(1 + options.copies)]
        self.all = speech + [ExampleId(None, copy) for copy in range(int(_SOUNDS_SHARE * len(speech)) + 1)]

    def fill(self, speech: Sequence[range], track: Track) -> None:
        """Encode the examples that are missing. speech: each recording's frames from its first word to its last."""
        with file_errors(self._folder):
            self._folder.mkdir(exist_ok=True)
        missing = [one for one in self.all if not self._is_stored(one)]
        for one in track(missing, len(missing), "Encoding"):
            random = np.random.default_rng(int(self._origin(one), 16))
            if one.recording is None:
                self._store(one, self._sound(random))
                continue
            samples = load_audio(self._recordings[one.recording].source, None, self.encoder.sample_rate)
            if one.copy:
                self._store(one, *self._varied(samples, speech[one.recording], random))
            else:
                self._store(one, samples)

    def read(self, one: ExampleId) -> Example:
        arrays = map_arrays(self._folder / self._name(one), _KIND, _VERSION)
        return Example._make(torch.tensor(arrays[name]) for name in Example._fields)

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _name(self, one: ExampleId) -> str:
        return digest(self._key, self._origin(one))

    def _origin(self, one: ExampleId) -> str:
        return digest("" if one.recording is None else self._recordings[one.recording].key, str(one.copy))

    def _is_stored(self, one: ExampleId) -> bool:
        try:
            map_arrays(self._folder / self._name(one), _KIND, _VERSION)
        except FileError:
            return False
        return True

    @torch.no_grad()
    def _store(self, one: ExampleId, samples: Samples, first: int = 0, speed: float = 1.0) -> None:
        (features,) = self.encoder.in_windows(self.encoder, [torch.from_numpy(samples)], self.encoder.stride)
        steps = features.abs().amax(dim=0).clamp(min=1e-6) / _LARGEST_CODE
        codes = (features / steps).round_().to(torch.int8)
        places = first + ((torch.arange(len(features) * self.encoder.stride) + 0.5) * speed).long()
        arrays = {name: part.cpu().numpy() for name, part in Example(codes, steps, places)._asdict().items()}
        store_arrays(self._folder / self._name(one), arrays, _KIND, _VERSION)

    def _varied(self, samples: Samples, speech: range, random: Generator) -> tuple[Samples, int, float]:
        """Return a copy, the frame that it starts at, and its speed."""
        rate = self.encoder.sample_rate
        hop = self.encoder.hop
        first = max(speech.start - int(random.integers(_PAUSE_FRAMES)), 0)
        end = speech.stop + int(random.integers(_PAUSE_FRAMES))
        if random.random() < _EXCERPT_SHARE and len(speech) > _LEAST_EXCERPT_FRAMES:
            length = round(log_uniform(random, _LEAST_EXCERPT_FRAMES, len(speech)))
            first = speech.start + int(random.integers(len(speech) - length + 1))
            end = first + length
        speed = round(random.uniform(*_SPEEDS), 2) if self._options.vary_speed else 1.0
        kept = np.pad(samples[first * hop : end * hop], (0, hop))  # However quick, it lasts a frame.
        return augmented(load_audio(kept, round(rate * speed), rate), rate, random), first, speed

    def _sound(self, random: Generator) -> Samples:
        rate = self.encoder.sample_rate
        size = round(log_uniform(random, *_SOUND_SECONDS) * rate)
        sound = any_sound(random, size, rate).astype(np.float64)
        if random.random() < 0.3:  # It starts or stops.
            first, end = np.sort(random.integers(size, size=2))
            sound[:first] = sound[end:] = 0
        if random.random() < 0.3:
            sound = with_echo(sound, rate, random)
        loudness = 0 if random.random() < _SILENT_SHARE else log_uniform(random, 0.001, 1)
        return (sound * loudness).astype(np.float32)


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
