"""WAV, FLAC and other simple files, through libsndfile. It starts sooner than FFmpeg, and seeks to the sample."""

import io
import os
from collections.abc import Iterator
from typing import BinaryIO

import soundfile

from torchdecode.audio.sound import BLOCK_SAMPLES, Block, QuietFile, interrupts_deferred

_UNKNOWN_LENGTH = (1 << 63) - 1


class PlainFile(soundfile.SoundFile):  # type: ignore[misc]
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
        """Otherwise soundfile seeks after every read, which fails at the end of a FLAC stream of unknown length."""
        return False

    @property
    def promised(self) -> int:
        """Return the samples that the header states, or 0."""
        return int(self.frames) if self.frames < _UNKNOWN_LENGTH else 0

    def blocks_from(self, first: int) -> Iterator[Block]:
        """Memory follows the samples that exist, and not the number that the header claims."""
        if 0 < first < self.frames:
            self.seek(first)
        size = BLOCK_SAMPLES // self.channels
        for start in range(first, self.frames, size):
            block = self.read(min(size, self.frames - start), "float32", always_2d=True)
            if not len(block):
                return
            yield block
