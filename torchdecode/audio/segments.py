"""Reads the segment and channel that a source names, a block at a time. It needs no torch, so it starts quickly."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from torchdecode.audio.files import open_sound
from torchdecode.audio.samples import Resampler, Samples, checked, mono
from torchdecode.audio.sound import Sound
from torchdecode.audio.sources import archives
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import ArgumentError, file_errors, warn

_OVERSHOOT = 0.5  # Seconds that a segment may end after its file.


def source_blocks(source: Source, wanted_rate: int) -> Iterator[Samples]:
    if source.refusal or source.matrix is not None:
        raise source.refusal or source.error("it holds scores, and this needs audio")
    with _open(source) as file:
        yield from file_blocks(source, file, wanted_rate)


def file_blocks(source: Source, file: BinaryIO, wanted_rate: int) -> Iterator[Samples]:
    with open_sound(source.path if source.archived is None else str(source), file) as sound:
        try:
            yield from Resampler(sound.rate, wanted_rate).all(mono(_segment(sound, source), source.channel))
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
