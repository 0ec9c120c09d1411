"""Opens an audio file by its content, whatever its name. FFmpeg reads whatever libsndfile would not read whole."""

import io
import mmap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, BinaryIO

import soundfile

from torchdecode.audio import containers
from torchdecode.audio.plain import PlainFile
from torchdecode.audio.sound import Block, Sound
from torchdecode.base.errors import FileError, file_errors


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
            yield Sound(plain.samplerate, partial(_plain_blocks, name, file, data, plain))
        else:
            from torchdecode.audio.media import open_media

            yield stack.enter_context(open_media(name, file))


def _content(file: BinaryIO) -> Any:
    return file.getvalue() if isinstance(file, io.BytesIO) else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _plain_blocks(name: str, file: BinaryIO, data: bytes, plain: PlainFile, first: int) -> Iterator[Block]:
    """Where libsndfile stops before the file does, FFmpeg goes on."""
    place = first
    try:
        for block in plain.blocks_from(first):
            place += len(block)
            yield block
        if place >= plain.promised and not containers.has_second_flac(data):
            return
    except soundfile.LibsndfileError:
        pass

    from torchdecode.audio.media import open_media

    with open_media(name, file) as sound:
        if sound.rate != plain.samplerate:
            raise FileError(name, f"damaged: its rate is both {plain.samplerate} and {sound.rate} Hz")
        for block in sound.blocks(place):
            place += len(block)
            yield block
    if place < plain.promised:
        raise FileError(name, f"cut short: the header promises {plain.promised} samples, but there are {place}")
