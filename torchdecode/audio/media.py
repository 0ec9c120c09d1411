"""M4A, video and other containers that libsndfile lacks, through PyAV."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import FileError, reason

HEAD = 400  # Bytes that show the container.
# FFmpeg is never left to guess, since some of its formats are playlists that open other files and addresses.
_CONTAINERS = {
    "mov": rb"....(ftyp|moov|mdat|wide)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "avi": rb"RIFF....AVI ",
    "asf": rb"\x30\x26\xb2\x75",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "amr": rb"#!AMR",
    "flv": rb"FLV\x01",
    "mpeg": rb"\0\0\x01\xba",
    "mpegts": rb"G[\0-\x1f\x40].[\x10-\x3f].{184}G.{187}G",
}
_MOST_MISSING = 0.5  # Seconds, against the length that the container states.
_SEEK_MARGIN = 1.0  # Seconds that a decoder gets to settle.
_BLOCK_SAMPLES = 1 << 17  # Of each channel. Codecs' own frames are too small to be worth a call each.


def container_of(head: bytes) -> str | None:
    return next((name for name, magic in _CONTAINERS.items() if re.match(magic, head, re.DOTALL)), None)


@contextmanager
def open_media(
    path: Path, file: BinaryIO, kind: str
) -> Iterator[tuple[int, Callable[[int], Iterator[NDArray[np.float32]]]]]:
    """Yield the fields of a `Sound`, for the first audio track."""
    try:
        import av
    except ImportError:
        raise FileError(path, "M4A and video need PyAV: install torchdecode[media]") from None
    try:
        with av.open(file, "r", kind, {"protocol_whitelist": "none"}, metadata_errors="replace") as container:
            track = next(iter(container.streams.audio), None)
            if track is None or not track.codec_context:
                raise FileError(path, "it has no audio track that can be read")
            rate = track.codec_context.sample_rate
            converter = av.AudioResampler("fltp", rate=rate or None, frame_size=_BLOCK_SAMPLES)
            yield rate, lambda first: _blocks(path, container, converter, first)
    except (av.FFmpegError, OSError, ValueError) as error:
        raise FileError(path, f"cut short or damaged: {reason(error).lower()}") from None


def _blocks(path: Path, container: Any, converter: Any, first: int) -> Iterator[NDArray[np.float32]]:
    track = container.streams.audio[0]
    place = 0
    rate = track.codec_context.sample_rate
    origin = track.start_time or 0
    if seeks := first > _SEEK_MARGIN * rate and container.format.name not in ("aac", "amr"):
        container.seek(origin + int((first / rate - _SEEK_MARGIN) / track.time_base), stream=track)
    for frame in _converted(container.decode(track), converter):
        if seeks:
            place = round((frame.time - origin * track.time_base) * rate)
            seeks = False
        block = frame.to_ndarray().T
        kept = block[max(first - place, 0) :]
        if len(kept):
            yield kept
        place += len(block)
    stated = _stated_seconds(container)
    if first / rate < stated and place / rate < stated - _MOST_MISSING:
        raise FileError(path, f"cut short: it promises {stated:.1f} s, but there are {place / rate:.1f}")


def _converted(frames: Iterator[Any], converter: Any) -> Iterator[Any]:
    for frame in frames:
        yield from converter.resample(frame)
    yield from converter.resample(None)


def _stated_seconds(container: Any) -> float:
    """Other containers only guess, and a video may go on after its sound."""
    track = container.streams.audio[0]
    name = container.format.name
    if name.startswith("mov"):
        return float((track.duration or 0) * track.time_base)
    return (container.duration or 0) / 1e6 if name.startswith("matroska") and len(container.streams) == 1 else 0.0
