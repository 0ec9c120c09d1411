"""Mono samples from a pipe, perhaps after a WAV header: 16-bit little-endian PCM, or G.711's mu-law or A-law."""

import io
import itertools
import struct
from collections.abc import Iterator

from torchdecode.base.errors import FileError

LONGEST_HEADER = 1 << 20  # Bytes that are held while waiting for the samples.
_NAME = "standard input"
_FORMAT = struct.Struct("<HHI6xH")  # The encoding, channels, rate and bits.
_EXTENSIBLE = 0xFFFE  # Then the encoding comes this much later:
_SUBFORMAT = 24
_WAV_ENCODINGS = {(1, 16): "s16le", (6, 8): "alaw", (7, 8): "mulaw"}  # By their numbers and bits.
_OTHER_FILES = (b"fLaC", b"OggS", b"ID3\3", b"ID3\4", b"FORM")


def read_pcm(chunks: Iterator[bytes], rate: int, encoding: str = "s16le") -> tuple[int, Iterator[bytes]]:
    """Return the rate, and the samples as they arrive, in 16-bit PCM. A header overrides the arguments."""
    held = b""

    def has(count: int) -> bool:
        nonlocal held
        while len(held) < count and (chunk := next(chunks, b"")):
            held += chunk
        return len(held) >= count

    if has(12) and held.startswith(_OTHER_FILES):
        raise FileError(_NAME, "this is an audio file and not PCM; use transcribe")
    if not (held[:4] == b"RIFF" and held[8:12] == b"WAVE"):
        return rate, _linear(itertools.chain([held], chunks), encoding)
    place = 12
    while place < LONGEST_HEADER and has(place + 8):
        name, size = struct.unpack_from("<4sI", held, place)
        if name == b"data":
            return rate, _linear(itertools.chain([held[place + 8 :]], chunks), encoding)
        if name == b"fmt " and has(place + 8 + _FORMAT.size):
            number, channels, rate, bits = _FORMAT.unpack_from(held, place + 8)
            if number == _EXTENSIBLE and has(place + 8 + _SUBFORMAT + 2):
                (number,) = struct.unpack_from("<H", held, place + 8 + _SUBFORMAT)
            if channels != 1 or (number, bits) not in _WAV_ENCODINGS:
                found = f"{channels} channels of {bits} bits"
                raise FileError(_NAME, f"it must be mono 16-bit PCM, mu-law or A-law, but has {found}")
            encoding = _WAV_ENCODINGS[number, bits]
        place += 8 + size + size % 2
    raise FileError(_NAME, f"its WAV header is cut short, or longer than {LONGEST_HEADER:,} bytes")


def _linear(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    if encoding == "s16le":
        return chunks
    import soundfile

    raw = {"format": "RAW", "subtype": encoding.removeprefix("m").upper(), "channels": 1, "samplerate": 8000}
    values = soundfile.read(io.BytesIO(bytes(range(256))), dtype="int16", **raw)[0].astype("<i2")
    return (values[list(chunk)].tobytes() for chunk in chunks)
