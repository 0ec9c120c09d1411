"""Reads the segment and channel of an audio file, a block at a time. It needs no torch, so it starts quickly.

A file is opened by its content, whatever its name. Simple ones go to libsndfile, and the others to FFmpeg.
"""

import io
import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import soundfile

from torchdecode.audio import containers
from torchdecode.audio.samples import Samples, checked, converted
from torchdecode.audio.sound import BLOCK_SAMPLES, Block, QuietFile, Sound, interrupts_deferred
from torchdecode.audio.sources import archives
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import ArgumentError, FileError, file_errors, warn

_UNKNOWN_LENGTH = (1 << 63) - 1
_OVERSHOOT = 0.5  # Seconds that a segment may end after its file.


@contextmanager
def open_sound(name: str, file: BinaryIO) -> Iterator[Sound]:
    """name: for errors."""
    with ExitStack() as stack:
        with file_errors(name):
            file = file if file.seekable() else io.BytesIO(file.read())
            if not file.read(1):
                raise FileError(name, "the file is empty")
            file.seek(0)
            data = _content(file)
        size_place = containers.check(name, data)
        plain = PlainFile.open(file, size_place) if containers.may_be_plain(data) else None
        if plain is not None and not stack.enter_context(plain).subtype.startswith("MPEG"):
            yield Sound(plain.samplerate, partial(plain.blocks_from, name))
        else:
            from torchdecode.audio.media import open_media

            yield stack.enter_context(open_media(name, file))


def _content(file: BinaryIO) -> Any:
    return file.getvalue() if isinstance(file, io.BytesIO) else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


class PlainFile(soundfile.SoundFile):  # type: ignore[misc]
    """libsndfile starts sooner than FFmpeg, and seeks to the sample."""

    __init__ = interrupts_deferred()(soundfile.SoundFile.__init__)
    read = interrupts_deferred()(soundfile.SoundFile.read)
    seek = interrupts_deferred()(soundfile.SoundFile.seek)

    @classmethod
    def open(cls, file: BinaryIO, size_place: int | None) -> "PlainFile | None":
        """Return None if libsndfile cannot read it. The size at `size_place` reads as unknown."""
        is_direct = isinstance(file, io.FileIO) and size_place is None  # Which saves calls back into Python.
        try:
            opened: PlainFile = cls(os.dup(file.fileno()) if is_direct else QuietFile(file, size_place))
        except soundfile.LibsndfileError:
            return None
        return opened

    def seekable(self) -> bool:
        """Otherwise soundfile seeks after every read."""
        return False

    def blocks_from(self, name: str, first: int) -> Iterator[Block]:
        """Memory follows the samples that exist, and not the number that the header claims."""
        place = first
        try:
            if 0 < first < self.frames:
                self.seek(first)
            size = BLOCK_SAMPLES // self.channels
            while len(block := self.read(max(min(size, self.frames - place), 0), "float32", always_2d=True)):
                place += len(block)
                yield block
        except soundfile.LibsndfileError:
            raise FileError(name, f"cut short or damaged, after {place / self.samplerate:.1f} s") from None
        if place < self.frames < _UNKNOWN_LENGTH:
            raise FileError(name, f"cut short: the header promises {self.frames} samples, but there are {place}")


def source_blocks(source: Source, wanted_rate: int) -> Iterator[Samples]:
    if source.refusal or source.matrix is not None:
        raise source.refusal or source.error("it holds scores, and this needs audio")
    with _open(source) as file:
        yield from file_blocks(source, file, wanted_rate)


def file_blocks(source: Source, file: BinaryIO, wanted_rate: int) -> Iterator[Samples]:
    with open_sound(source.path if source.archived is None else str(source), file) as sound:
        try:
            yield from converted(_segment(sound, source), sound.rate, wanted_rate, source.channel)
        except ArgumentError as error:
            raise source.error(str(error)) from None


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


def _segment(sound: Sound, source: Source) -> Iterator[Samples]:
    place = first = round(source.start * sound.rate)
    end = None if source.end is None else round(source.end * sound.rate)
    for block in sound.blocks(first):
        yield checked(block if end is None else block[: end - place])
        place += len(block)
        if end is not None and place >= end:
            return
    if place == first > 0:
        raise ArgumentError(f"the segment starts at {source.start:g} s, after the audio ends")
    if end is not None and end - place > _OVERSHOOT * sound.rate:
        cause = f"the segment ends at {source.end:g} s, but the audio at {place / sound.rate:g} s"
        if not source.may_end_early:
            raise ArgumentError(cause)
        warn(f"{source}: {cause}")
