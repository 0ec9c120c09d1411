"""Mono 16-bit little-endian samples from a pipe, perhaps after a WAV header."""

import itertools
import struct
from collections.abc import Iterator

from torchdecode.base.errors import FileError

LONGEST_HEADER = 1 << 20  # Bytes that are held while waiting for the samples.
_NAME = "standard input"
_FORMAT = struct.Struct("<HHI6xH")  # The encoding, channels, rate and bits.
_PCM = (1, 0xFFFE)  # WAV's plain and extensible encodings.
_OTHER_FILES = (b"fLaC", b"OggS", b"ID3\3", b"ID3\4", b"FORM")


def read_pcm(chunks: Iterator[bytes], rate: int) -> tuple[int, Iterator[bytes]]:
    """Return the header's rate, or else `rate`, and the samples' bytes as they arrive."""
    held = b""

    def has(count: int) -> bool:
        nonlocal held
        while len(held) < count and (chunk := next(chunks, b"")):
            held += chunk
        return len(held) >= count

    if has(12) and held.startswith(_OTHER_FILES):
        raise FileError(_NAME, "this is an audio file and not PCM; use transcribe")
    if not (held[:4] == b"RIFF" and held[8:12] == b"WAVE"):
        return rate, itertools.chain([held], chunks)
    place = 12
    while place < LONGEST_HEADER and has(place + 8):
        name, size = struct.unpack_from("<4sI", held, place)
        if name == b"data":
            return rate, itertools.chain([held[place + 8 :]], chunks)
        if name == b"fmt " and has(place + 8 + _FORMAT.size):
            encoding, channels, rate, bits = _FORMAT.unpack_from(held, place + 8)
            if encoding not in _PCM or (channels, bits) != (1, 16):
                raise FileError(_NAME, f"it must be mono 16-bit PCM, but has {channels} channels of {bits} bits")
        place += 8 + size + size % 2
    raise FileError(_NAME, f"its WAV header is cut short, or longer than {LONGEST_HEADER:,} bytes")
