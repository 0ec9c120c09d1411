"""Opens an audio file by its content, whatever its name, and reads it in blocks."""

import io
import mmap
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from torchdecode.audio import containers, media
from torchdecode.base.errors import FileError, file_errors

BLOCK_SAMPLES = 1 << 18  # Read at once: a megabyte.
_UNKNOWN_LENGTH = (1 << 63) - 1  # This and the next are libsndfile's codes.
_NO_SUCH_FILE = 7


class Sound(NamedTuple):
    rate: int
    blocks: Callable[[int], Iterator[NDArray[np.float32]]]  # From a first sample on: (sample, channel), full scale 1.


@contextmanager
def open_sound(path: Path) -> Iterator[Sound]:
    with ExitStack() as stack:
        with file_errors(path):
            file: BinaryIO = stack.enter_context(path.open("rb"))
            file = file if file.seekable() else io.BytesIO(file.read())
            if not (head := file.read(media.HEAD)):
                raise FileError(path, "the file is empty")
            file.seek(0)
            if kind := media.container_of(head):
                sound = Sound(*stack.enter_context(media.open_media(path, file, kind)))
            else:
                sound = stack.enter_context(_open_with_libsndfile(path, file))
        yield sound


@contextmanager
def _open_with_libsndfile(path: Path, file: BinaryIO) -> Iterator[Sound]:
    data: Any = (
        file.getvalue() if isinstance(file, io.BytesIO) else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    )
    size_place = containers.check(path, data)
    is_exact = containers.promises_length(data)
    del data
    try:
        sound = _Sequential(_Nameless(file, size_place))
    except soundfile.LibsndfileError as error:
        raise FileError(path, f"not audio that can be read: {_describe(error)}") from None

    def blocks(first: int) -> Iterator[NDArray[np.float32]]:
        """Memory follows the samples that exist, and not the number that the header claims."""
        if first >= sound.frames:
            return
        try:
            place = sound.seek(first) if first else 0
            while len(block := sound.read(BLOCK_SAMPLES // sound.channels, "float32", always_2d=True)):
                place += len(block)
                yield block
        except soundfile.LibsndfileError as error:
            raise FileError(path, f"cut short or damaged: {_describe(error)}") from None
        if place < sound.frames < _UNKNOWN_LENGTH and is_exact:
            raise FileError(path, f"cut short: the header promises {sound.frames} samples, but there are {place}")

    with sound:
        yield Sound(sound.samplerate, blocks)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Inside a callback of libsndfile's, Ctrl-C would be lost, and the read that it broke would pass for damage."""
    handler = signal.getsignal(signal.SIGINT)
    held: list[Any] = []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after every read, which fails at the end of a FLAC stream of unknown length."""

    __init__ = _interrupts_deferred()(soundfile.SoundFile.__init__)
    read = _interrupts_deferred()(soundfile.SoundFile.read)
    seek = _interrupts_deferred()(soundfile.SoundFile.seek)

    def seekable(self) -> bool:
        return False


class _Nameless:
    """A file for libsndfile's callbacks, which cannot raise. The size at `size_place` reads as unknown."""

    def __init__(self, file: BinaryIO, size_place: int | None) -> None:
        self._file = file
        self.tell = file.tell
        self._size = range(size_place, size_place + 4) if size_place else range(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return self.tell()

    def read(self, count: int) -> bytes:
        try:
            first = self.tell()
            data = bytearray(self._file.read(count))
        except OSError:
            return b""
        for place in self._size:
            if 0 <= place - first < len(data):
                data[place - first] = 0xFF
        return bytes(data)


def _describe(error: soundfile.LibsndfileError) -> str:
    if error.code == _NO_SUCH_FILE:  # What libsndfile says of a broken MP3, although we have just read it.
        return "its header is damaged"
    text = str(error.error_string).removeprefix("Error : ").strip().rstrip(".")
    return text[:1].lower() + text[1:]
