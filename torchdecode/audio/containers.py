"""Tells a file that was cut short from one whose writer could not go back and fill in its length.

Both libsndfile and FFmpeg return whatever samples they find in a truncated file.
"""

import re
from typing import Literal

from torchdecode.base.errors import FileError, warn

# These may be for libsndfile. It would guess where an MP3 ends, and reads only an Ogg file's first stream.
_PLAIN = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b".snd", b"dns.", b"NIST", b"fLaC", b"OggS")
_FLAC_STARTS = (b"fLaC\0\0\0\x22", b"fLaC\x80\0\0\x22")
_FLAC_LENGTH = slice(21, 26)  # Its last 36 bits.
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
_MATROSKA_HEADER = 256  # At most, before its segment.
# Programs that write to a pipe put 0, or a size within this margin of 2 GiB or 4 GiB.
_PLACEHOLDER_MARGIN = (1 << 24) + 64
_CAF_CHUNK_HEADER = 12
_OGG_HEADER = 27
_OGG_FIRST_PAGE = 2
_OGG_LAST_PAGE = 4
_SPHERE_HEADER = 1024
_XING_REACH = 64
_MOST_CHUNKS = 10_000  # Before the audio.
# An MP3's first frame, where it states the numbers of frames and of bytes.
_XING = re.compile(rb"\xff.{12,37}?(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", re.DOTALL)


def check(path: str, data: bytes) -> int | None:
    """Raise FileError if a file is cut short. Return where it has a size that must be read as unknown, if it does.

    data: may be a memory map.
    """
    magic = data[:4]
    form = data[8:12]
    if magic in (b"RIFF", b"RIFX") and form == b"WAVE":
        return _check_chunks(path, data, b"data", "little" if magic == b"RIFF" else "big")
    if magic == b"FORM" and form in (b"AIFF", b"AIFC"):
        return _check_chunks(path, data, b"SSND", "big")
    if magic == b"RF64" and data[12:16] == b"ds64":
        _check_size(path, int.from_bytes(data[28:36], "little"), len(data) - data.find(b"data") - 8)
    elif magic == b"riff":  # Wave64 states the size of the whole file.
        _check_size(path, int.from_bytes(data[16:24], "little"), len(data))
    elif magic == b".snd":
        _check_size(path, int.from_bytes(form, "big"), len(data) - int.from_bytes(data[4:8], "big"))
    elif magic == b"caff":
        _check_caf(path, data)
    elif magic == b"NIST":
        _check_sphere(path, data)
    elif magic == b"RIFF" and form == b"AVI ":
        _check_size(path, int.from_bytes(data[4:8], "little"), len(data) - 8)
    elif magic == b"\x1a\x45\xdf\xa3":
        _check_matroska(path, data)
    elif magic == b"OggS" and not _walk_ogg(data)[1]:
        raise FileError(path, "cut short: the Ogg stream has no last page")
    elif xing := _XING.match(_first_frame(data)):
        _check_size(path, int.from_bytes(xing[1], "big"), len(data))
    return None


def may_be_plain(data: bytes) -> bool:
    if data[:4] == b"OggS":
        return _walk_ogg(data)[0] == 1
    return data[:4] in _PLAIN and not _needs_ffmpeg_as_flac(data)


def _needs_ffmpeg_as_flac(data: bytes) -> bool:
    """Only FFmpeg plays FLAC files that were joined end to end, and seeks in those that do not state their length."""
    if data[:4] == b"fLaC" and not int.from_bytes(data[_FLAC_LENGTH]) % 2**36:
        return True
    place = 0
    while data[:4] == b"fLaC" and (place := data.find(b"fLaC", place + 1)) > 0:
        if data[place : place + 8] in _FLAC_STARTS:
            return True
    return False


def _first_frame(data: bytes) -> bytes:
    """Return how an MP3's audio begins, after any ID3 tag. A tag's size has seven bits in each of four bytes."""
    tag_size = sum(byte << 7 * place for place, byte in enumerate(reversed(data[6:10])))
    start = 10 + tag_size if data[:3] == b"ID3" else 0
    return data[start : start + _XING_REACH]


def _is_placeholder(size: int) -> bool:
    return any(abs(size - limit) <= _PLACEHOLDER_MARGIN for limit in (1 << 31, 1 << 32))


def _check_size(path: str, promised: int, present: int) -> None:
    if promised > present and not _is_placeholder(promised):
        raise FileError(path, f"cut short: the header promises {promised} bytes, but there are {max(present, 0)}")


def _check_chunks(path: str, data: bytes, audio_chunk: bytes, order: Literal["little", "big"]) -> int | None:
    start = 12
    for _ in range(_MOST_CHUNKS):
        if start + 8 > len(data):
            raise FileError(path, "cut short: it ends before its audio begins")
        name = data[start : start + 4]
        size = int.from_bytes(data[start + 4 : start + 8], order)
        start += 8
        if name == audio_chunk:
            _check_size(path, size, len(data) - start)
            end = start + size + size % 2
            if size and data[end : end + 4] == data[:4]:
                warn(f"{path}: another file is joined to its end, and is not heard")
            size_unknown = size == 0 and int.from_bytes(data[4:8], order) + 8 != len(data)
            return start - 4 if size_unknown and start < len(data) else None
        start += size + size % 2
    raise FileError(path, f"its header has more than {_MOST_CHUNKS:,} chunks")


def _check_caf(path: str, data: bytes) -> None:
    """A chunk has a name of four bytes and a size of eight, which is -1 if unknown."""
    start = 8
    while start + _CAF_CHUNK_HEADER <= len(data):
        size = int.from_bytes(data[start + 4 : start + _CAF_CHUNK_HEADER], "big", signed=True)
        start += _CAF_CHUNK_HEADER
        _check_size(path, size, len(data) - start)
        if size <= 0:
            return
        start += size


def _check_sphere(path: str, data: bytes) -> None:
    fields = dict(re.findall(rb"(\w+) -i (\d{1,18})", data[:_SPHERE_HEADER]))
    samples, channels, width = (
        int(fields.get(name, 1)) for name in (b"sample_count", b"channel_count", b"sample_n_bytes")
    )
    if b"shorten" not in data[:_SPHERE_HEADER]:
        _check_size(path, samples * channels * width, len(data) - _SPHERE_HEADER)


def _check_matroska(path: str, data: bytes) -> None:
    """The first bit that is set in a size says how many bytes it has. If all the others are set, it is unknown."""
    place = data[:_MATROSKA_HEADER].find(_MATROSKA_SEGMENT) + len(_MATROSKA_SEGMENT)
    if len(_MATROSKA_SEGMENT) <= place < len(data):
        width = 9 - data[place].bit_length()
        unknown = (1 << 7 * width) - 1
        size = int.from_bytes(data[place : place + width], "big") & unknown
        _check_size(path, 0 if size == unknown else size, len(data) - place - width)


def _walk_ogg(data: bytes) -> tuple[int, bool]:
    """Return the number of streams, and whether the file ends with a stream's last page."""
    start = 0
    flags = 0
    streams = 0
    while data[start : start + 4] == b"OggS" and start + _OGG_HEADER <= len(data):
        flags = data[start + 5]
        streams += bool(flags & _OGG_FIRST_PAGE)
        body = start + _OGG_HEADER + data[start + _OGG_HEADER - 1]
        start = body + sum(data[start + _OGG_HEADER : body])
    return streams, start <= len(data) and bool(flags & _OGG_LAST_PAGE)
