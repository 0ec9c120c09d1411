"""Audio files and arrays to mono samples at the rate that a model wants."""

import io
import os
import struct
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.audio.files import open_sound
from torchdecode.audio.sound import BLOCK_SAMPLES, Sound
from torchdecode.audio.sources import archives
from torchdecode.audio.sources.source import Held, Source, is_file_content
from torchdecode.base.errors import ArgumentError, TorchdecodeWarning, file_errors

Audio = str | os.PathLike[str] | bytes | BinaryIO | Tensor | NDArray[Any]
Samples = NDArray[np.float32]

_RATES = range(1000, 768_001)  # In Hz. Any other is a damaged header.
_LOUDEST = 1e6  # Full scale is 1, but some floating-point files hold 16-bit units.
_MOST_CHANNELS = 32  # In an array. More rows are surely a batch.
_OVERSHOOT = 0.5  # Seconds that a segment may end after its file.
_OPPOSITE = -0.3  # The correlation of channels that would cancel.
_FAINT, _STEADY = 0.2, 6.0  # A dead channel's level against the loudest, and its peak against that: only hiss or hum.
_HARMLESS_OFFSET = 0.1  # In standard deviations.


def load_audio(audio: object, rate: int | None, wanted_rate: int) -> Samples:
    """Return (sample,) from a file or its content, or from samples at `rate`: floats between -1 and 1, or int16."""
    return without_offset(np.concatenate([np.empty(0, np.float32), *audio_blocks(audio, rate, wanted_rate)]))


def audio_blocks(audio: object, rate: int | None, wanted_rate: int) -> Iterator[Samples]:
    """Like `load_audio`, a block at a time."""
    if isinstance(audio, Source | str | os.PathLike):
        source = audio if isinstance(audio, Source) else Source("", os.fspath(audio))
        if source.refusal or source.matrix is not None:
            raise source.refusal or source.error("it holds scores, and this needs audio")
        with _open(source) as file:
            yield from _file_blocks(source, file, wanted_rate)
        return
    held, channel = audio if isinstance(audio, Held) else (audio, None)
    if is_file_content(held):
        name = getattr(held, "name", None)
        source = Source("", name if isinstance(name, str) else f"<{type(held).__name__}>", channel=channel)
        yield from _file_blocks(source, _in_memory(source, held), wanted_rate)
    else:
        channels = _by_channel(held)
        size = BLOCK_SAMPLES // channels.shape[1]
        blocks = (channels[first : first + size] for first in range(0, len(channels), size))
        yield from Resampler(rate, wanted_rate).all(_mono(blocks, channel if channels.shape[1] > 1 else None))


def as_samples(audio: object) -> Samples:
    """Return (sample,) from samples with any number of channels."""
    return np.concatenate([np.empty(0, np.float32), *_mono([_by_channel(audio)], None)])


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
    return _checked(np.multiply(np.atleast_2d(audio).T, scale, dtype=np.float32))


def _open(source: Source) -> BinaryIO:
    with file_errors(source.path):
        file = Path(source.path).open("rb", buffering=0)  # noqa: SIM115
        if source.archived is None:
            return file
        with file:
            file.seek(source.archived)
            try:
                return io.BytesIO(archives.read_audio(io.BufferedReader(file)))
            except (ValueError, struct.error) as error:
                raise source.error(str(error)) from None


def _in_memory(source: Source, held: Any) -> BinaryIO:
    """An open file is read from where it stands, and left open."""
    with file_errors(source.path):
        if isinstance(held, io.TextIOBase):
            raise ArgumentError(f"{source.path} is open as text; open it with the mode 'rb'")
        return io.BytesIO(held.read() if hasattr(held, "read") else held)


def _file_blocks(source: Source, file: BinaryIO, wanted_rate: int) -> Iterator[Samples]:
    with open_sound(source.path if source.archived is None else str(source), file) as sound:
        try:
            yield from Resampler(sound.rate, wanted_rate).all(_mono(_segment(sound, source), source.channel))
        except ArgumentError as error:
            raise source.error(str(error)) from None


def without_offset(samples: Samples) -> Samples:
    mean = samples.mean() if len(samples) else 0
    return np.asarray(samples - mean) if mean and abs(mean) > _HARMLESS_OFFSET * samples.std() else samples


class Resampler:
    def __init__(self, rate: int | None, wanted_rate: int) -> None:
        if rate is None:
            raise ArgumentError("samples need their sample_rate")
        if rate not in _RATES:
            raise ArgumentError(f"the sample rate must be between {_RATES[0]} and {_RATES[-1]} Hz, got {rate!r}")
        self._stream = None
        if rate != wanted_rate:
            import soxr

            self._stream = soxr.ResampleStream(rate, wanted_rate, 1)

    def convert(self, samples: Samples, *, last: bool = False) -> Samples:
        return np.asarray(self._stream.resample_chunk(np.ascontiguousarray(samples), last)) if self._stream else samples

    def all(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        yield from map(self.convert, blocks)
        yield self.convert(np.empty(0, np.float32), last=True)


def _checked(samples: Samples) -> Samples:
    peak = np.abs(samples).max(initial=0)
    if not peak <= _LOUDEST:
        raise ArgumentError(f"samples must lie between -1 and 1, but one is {peak} in size")
    return samples


def _segment(sound: Sound, source: Source) -> Iterator[Samples]:
    place = first = round(source.start * sound.rate)
    end = None if source.end is None else round(source.end * sound.rate)
    for block in sound.blocks(first):
        yield _checked(block if end is None else block[: end - place])
        place += len(block)
        if end is not None and place >= end:
            return
    if place == first > 0:
        raise ArgumentError(f"the segment starts at {source.start:g} s, after the audio ends")
    if end is not None and end - place > _OVERSHOOT * sound.rate:
        cause = f"the segment ends at {source.end:g} s, but the audio at {place / sound.rate:g} s"
        if not source.may_end_early:
            raise ArgumentError(cause)
        warnings.warn(f"{source}: {cause}", TorchdecodeWarning, stacklevel=2)


def _mono(blocks: Iterable[Samples], channel: int | None) -> Iterator[Samples]:
    """Pick a channel, or mix them: without the dead, and with those turned over that are opposite to the loudest."""
    all_products: Any = 0.0  # (channel, channel) over the blocks so far
    for block in blocks:
        channels = block.shape[1]
        if (channel or 0) >= channels:
            raise ArgumentError(f"there is no channel {channel}: it has {channels}, and they count from 0")
        if channel is not None or channels == 1:
            yield block[:, channel or 0]
        elif len(block):
            centred = block - block.mean(axis=0)
            products = (centred.T @ centred).astype(np.float64)
            levels = np.sqrt(products.diagonal() / len(block))
            dead = (levels < _FAINT * levels.max()) & (np.abs(centred).max(axis=0) < _STEADY * levels)

            all_products = products + (all_products if np.shape(all_products) == products.shape else 0)
            energies = all_products.diagonal()
            loudest = energies.argmax()
            opposite = all_products[loudest] < _OPPOSITE * np.sqrt(energies * energies[loudest])
            yield block @ (np.where(opposite, -1, 1) * ~dead / channels).astype(np.float32)
