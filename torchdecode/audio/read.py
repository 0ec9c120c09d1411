"""Audio files and arrays to mono samples at the rate that a model wants."""

import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.audio import containers
from torchdecode.audio.find import find_audio
from torchdecode.errors import ArgumentError, FileError, reason

Audio = str | os.PathLike[str] | Tensor | NDArray[Any]

_BLOCK_SAMPLES = 1 << 20
_UNKNOWN_LENGTH = (1 << 63) - 1
_NO_SUCH_FILE = 7
_RATES = range(1000, 768_001)
_LOUDEST = 1e6  # Full scale is 1, but some floating-point files hold 16-bit units.


def each_recording(audio: Audio | Iterable[Audio]) -> Iterator[Audio]:
    """Yield the samples that were given, and the paths of the files, also of those in folders."""
    for item in [audio] if isinstance(audio, str | os.PathLike | Tensor | np.ndarray) else audio:
        yield from find_audio(Path(item)) if isinstance(item, str | os.PathLike) else [item]


def load_audio(audio: object, rate: int | None, wanted_rate: int) -> NDArray[np.float32]:
    """Return (sample,) from a file, or from mono samples at `rate`: floats between -1 and 1, or int16."""
    if isinstance(audio, str | os.PathLike):
        return read_audio(Path(audio), wanted_rate)
    if isinstance(audio, Tensor):
        audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
    if not isinstance(audio, np.ndarray):
        raise ArgumentError(f"audio must be a path, a tensor or a NumPy array, got {type(audio).__name__}")
    if audio.ndim != 1:
        raise ArgumentError(f"samples must have the shape (sample,), got {audio.shape}; pass several as a list")
    if audio.dtype.kind != "f" and audio.dtype != np.int16:
        raise ArgumentError(f"samples must be floating-point or int16, got {audio.dtype}")
    if rate is None:
        raise ArgumentError("samples need their sample_rate")
    samples = np.multiply(audio, 1 / 32768 if audio.dtype == np.int16 else 1, dtype=np.float32)
    return _resample(samples, rate, wanted_rate)


def read_audio(path: Path, sample_rate: int) -> NDArray[np.float32]:
    """Return the mean of a file's channels, (sample,), with full scale at 1."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(path, reason(error)) from None
    if not data:
        raise FileError(path, "the file is empty")
    try:
        file = _Sequential(io.BytesIO(containers.checked(path, data)))
    except soundfile.LibsndfileError as error:
        raise FileError(path, f"not audio that can be read: {_describe(error)}") from None
    with file:
        samples = _read_mono(path, file)
        if len(samples) < file.frames < _UNKNOWN_LENGTH and containers.promises_length(data):
            raise FileError(path, f"cut short: the header promises {file.frames} samples, but there are {len(samples)}")
        try:
            return _resample(samples, file.samplerate, sample_rate)
        except ArgumentError as error:
            raise FileError(path, str(error)) from None


def _resample(samples: NDArray[np.float32], rate: int, wanted_rate: int) -> NDArray[np.float32]:
    """Check mono samples, and convert them to `wanted_rate`."""
    if rate not in _RATES:
        raise ArgumentError(f"the sample rate must be between {_RATES[0]} and {_RATES[-1]} Hz, got {rate!r}")
    if not (peak := np.abs(samples).max(initial=0)) <= _LOUDEST:
        raise ArgumentError(f"samples must lie between -1 and 1, but one is {peak} in size")
    if rate == wanted_rate:
        return samples
    import soxr

    return np.asarray(soxr.resample(samples, rate, wanted_rate))


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after every read, which fails at the end of a FLAC stream of unknown length."""

    def seekable(self) -> bool:
        return False


def _read_mono(path: Path, file: soundfile.SoundFile) -> NDArray[np.float32]:
    """Read in blocks, so that memory follows the samples that exist and not the number that the header claims."""
    blocks = [np.empty(0, np.float32)]
    try:
        while len(block := file.read(_BLOCK_SAMPLES // file.channels, "float32")):
            blocks.append(block if block.ndim == 1 else block.mean(axis=1))
    except soundfile.LibsndfileError as error:
        raise FileError(path, f"cut short or damaged: {_describe(error)}") from None
    return np.concatenate(blocks)


def _describe(error: soundfile.LibsndfileError) -> str:
    if error.code == _NO_SUCH_FILE:  # What libsndfile says of a broken MP3, although we have just read it.
        return "its header is damaged"
    text = str(error.error_string).removeprefix("Error : ").strip().rstrip(".")
    return text[:1].lower() + text[1:]
