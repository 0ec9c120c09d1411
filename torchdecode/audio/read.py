"""Audio files and arrays to mono samples at the rate that a model wants."""

import io
import os
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.audio.files import file_blocks, source_blocks
from torchdecode.audio.samples import Resampler, Samples, checked, converted, mono, without_offset
from torchdecode.audio.sound import BLOCK_SAMPLES
from torchdecode.audio.sources.source import Held, Source, is_file_content
from torchdecode.base.defaults import EACH
from torchdecode.base.errors import ArgumentError, file_errors

Audio = str | os.PathLike[str] | bytes | BinaryIO | Tensor | NDArray[Any] | Mapping[str, Any]

_MOST_CHANNELS = 32  # In an array. More rows are surely a batch.


def load_audio(audio: object, rate: int | None, wanted_rate: int) -> Samples:
    """Return (sample,) from a file or its content, or from samples at `rate`: floats between -1 and 1, or int16."""
    return without_offset(np.concatenate([np.empty(0, np.float32), *audio_blocks(audio, rate, wanted_rate)]))


def audio_blocks(audio: object, rate: int | None, wanted_rate: int) -> Iterator[Samples]:
    """Like `load_audio`, a block at a time."""
    held, channel = audio if isinstance(audio, Held) else (audio, None)
    held, rate = _unpacked(held, rate)
    if isinstance(held, Source | str | os.PathLike):
        source = held if isinstance(held, Source) else Source("", os.fspath(held), channel=channel)
        yield from source_blocks(source, wanted_rate)
    elif is_file_content(held):
        name = getattr(held, "name", None)
        source = Source("", name if isinstance(name, str) else f"<{type(held).__name__}>", channel=channel)
        yield from file_blocks(source, _in_memory(source, held), wanted_rate)
    else:
        channels = _by_channel(held)
        size = BLOCK_SAMPLES // channels.shape[1]
        blocks = (channels[first : first + size] for first in range(0, len(channels), size))
        yield from converted(blocks, rate, wanted_rate, channel if channels.shape[1] > 1 or channel == EACH else None)


class LiveAudio:
    """Converts a stream's pieces to mono samples at a model's rate."""

    def __init__(self, rate: int, wanted_rate: int) -> None:
        self._resampler = Resampler(rate, wanted_rate)
        self._odd_byte = b""

    def convert(self, piece: object) -> Samples:
        """Take samples with any number of channels, or PCM bytes. None returns what has been held back."""
        if isinstance(piece, bytes | bytearray | memoryview):
            data = self._odd_byte + bytes(piece)
            self._odd_byte = data[len(data) // 2 * 2 :]
            piece = np.frombuffer(data, "<i2", len(data) // 2).astype(np.int16)
        elif not isinstance(piece, Tensor | np.ndarray | None):
            kinds = "a tensor, a NumPy array, or bytes of 16-bit PCM"
            raise ArgumentError(f"a piece of audio must be {kinds}, got {type(piece).__name__}")
        blocks = () if piece is None else mono([_by_channel(piece)], None)
        return self._resampler.convert(np.concatenate([np.empty(0, np.float32), *blocks]), last=piece is None)


def _unpacked(item: Any, rate: int | None) -> tuple[object, int | None]:
    """Return the audio and its rate, from a row of a Hugging Face dataset or from that row's audio."""
    if isinstance(item, Mapping) and "audio" in item:
        return _unpacked(item["audio"], rate)
    if hasattr(item, "get_all_samples"):  # A decoder of torchcodec's, as datasets 4 gives.
        decoded = item.get_all_samples()
        return decoded.data, decoded.sample_rate
    if not isinstance(item, Mapping):
        return item, rate
    if (samples := item.get("array", item.get("raw"))) is not None:
        return np.asarray(samples) if isinstance(samples, list) else samples, item.get("sampling_rate", rate)
    if (file := item.get("bytes") or item.get("path")) is None:
        keys = ", ".join(map(str, item)) or "nothing"
        raise ArgumentError(f'a dict of audio needs "array" and "sampling_rate", "bytes" or "path", but has {keys}')
    return file, rate


def _by_channel(audio: object) -> Samples:
    """Return (sample, channel) from (sample,) or (channel, sample)."""
    if isinstance(audio, Tensor):
        audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
    if not isinstance(audio, np.ndarray):
        raise ArgumentError(
            f"audio must be a path, a file, bytes, a tensor or a NumPy array, got {type(audio).__name__}"
        )
    if audio.ndim != 1 and not (audio.ndim == 2 and 1 <= len(audio) <= _MOST_CHANNELS):
        shapes = "the shape (sample,) or (channel, sample)"
        raise ArgumentError(f"samples must have {shapes}, got {audio.shape}; pass several recordings as a list")
    if audio.dtype.kind != "f" and audio.dtype != np.int16:
        raise ArgumentError(f"samples must be floating-point or int16, got {audio.dtype}")
    scale = 1 / 32768 if audio.dtype == np.int16 else 1
    return checked(np.multiply(np.atleast_2d(audio).T, scale, dtype=np.float32))


def _in_memory(source: Source, held: Any) -> BinaryIO:
    """An open file is read from where it stands, and left open."""
    with file_errors(source.path):
        if isinstance(held, io.TextIOBase):
            raise ArgumentError(f"{source.path} is open as text; open it with the mode 'rb'")
        return io.BytesIO(held.read() if hasattr(held, "read") else held)
