"""Opens an audio file by its content, whatever its name. Simple files go to libsndfile, and the others to FFmpeg."""

import io
import mmap
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, BinaryIO

import soundfile

from torchdecode.audio import containers
from torchdecode.audio.sound import BLOCK_SAMPLES, Block, QuietFile, Sound, interrupts_deferred
from torchdecode.base.errors import FileError, file_errors

_UNKNOWN_LENGTH = (1 << 63) - 1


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
