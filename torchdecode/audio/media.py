"""Compressed audio and video, through FFmpeg's libraries in PyAV."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import av
import numpy as np

from torchdecode.audio.sound import BLOCK_SAMPLES, Block, QuietFile, Sound, interrupts_deferred
from torchdecode.base.errors import FileError, reason, warn

_JITTER = 0.1  # Seconds by which a timestamp may be off without meaning a gap. It is FFmpeg's own limit.
_LONGEST_GAP_IN_A_STREAM = 10.0  # Likewise: in formats that may be joined end to end, a longer one is such a joint.
# FFmpeg's other formats include playlists and scripts, which open further files and addresses.
_FORMATS = (
    "aa,aac,aax,ac3,ac4,act,aiff,amr,ape,asf,ast,au,avi,avr,caf,codec2,dhav,dsf,dss,dts,dtshd,dv,eac3,flac,flv,g722,g723_1,"
    "g729,gsm,gxf,iamf,iff,ilbc,ircam,lc3,live_flv,loas,matroska,mlp,mmf,mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nsp,"
    "nsv,nut,nuv,ogg,oma,pvf,qcp,qoa,rm,sbc,sds,shn,sln,sox,spdif,swf,tak,truehd,tta,voc,vqf,w64,wav,wtv,wv,wve,xwma"
)
_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
# PyAV 19 takes tags in any encoding by itself, and no longer has this keyword.
_ANY_TAGS = {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
_SEEKS_EXACTLY = ("mov", "matroska", "mp3")  # In others, the packets before a segment are only counted.
_CANNOT_SKIP = ("ogg",)  # Any packet may hold the code books for those that follow.
# The share of its stated length that a whole file has at least. Without a length in its header, FFmpeg guesses one.
_LEAST_SHARE = {"mov": 1.0, "flac": 1.0, **dict.fromkeys(("ape", "asf", "caf", "flv", "mxf", "tta", "wv"), 0.9)}
_MOST_MISSING = 0.5  # Seconds, beyond that.
_SETTLING = 1.0  # Seconds that a decoder runs before a segment.
_HARMLESS_DAMAGE = 0.1  # Seconds. Tags between joined files look like bad packets.
# Gaps may fill this many seconds, and this many more for each second of sound. Beyond that the timestamps are damaged.
_MOST_SILENCE = 3600.0
_SILENCE_PER_SOUND = 100


class Timeline:
    """A gap in the timestamps is silence. Where they go back, the sound simply goes on, so that none is lost."""

    def __init__(self, origin: float, *, may_be_joined: bool) -> None:
        self.end: float | None = None  # Of the frames so far, in seconds.
        self._shift = -origin
        self._longest_gap = _LONGEST_GAP_IN_A_STREAM if may_be_joined else math.inf

    def place(self, timestamp: float | None, seconds: float) -> float:
        """Return when a frame of this length starts."""
        following = self.end or 0.0
        start = following if timestamp is None else timestamp + self._shift
        if self.end is None:
            start = max(start, 0.0)
        elif abs(start - following) <= _JITTER:
            start = following
        elif not 0 < start - following <= self._longest_gap:
            self._shift += following - start
            start = following
        self.end = start + seconds
        return start


def holds_sound(name: str, file: BinaryIO) -> bool:
    try:
        with _opened(name, file) as container:
            return bool(container.streams.audio)
    except FileError:
        return False


@contextmanager
def open_media(name: str, file: BinaryIO) -> Iterator[Sound]:
    with _opened(name, file) as container:
        track = _Track(name, container)
        yield Sound(track.rate, track.blocks)


@contextmanager
def _opened(name: str, file: BinaryIO) -> Iterator[Any]:
    file.seek(0)
    with _as_file_errors(name, "not audio that can be read"):
        container = av.open(QuietFile(file), "r", container_options=_OPTIONS, **_ANY_TAGS)
    with container:
        yield container


@contextmanager
def _as_file_errors(name: str, verdict: str) -> Iterator[None]:
    try:
        with interrupts_deferred():
            yield
    except (av.FFmpegError, OSError, ValueError, OverflowError) as error:
        raise FileError(name, f"{verdict}: {reason(error).lower()}") from None


class _Track:
    """The one that a player would play."""

    def __init__(self, name: str, container: Any) -> None:
        self._name = name
        self._container = container
        self._format = container.format.name.partition(",")[0]
        tracks = [one for one in container.streams.audio if one.codec_context and one.codec_context.sample_rate > 0]
        if not tracks:
            raise FileError(name, "not audio that can be read: it has no sound track that FFmpeg can decode")
        self._stream = max(tracks, key=lambda one: bool(one.disposition & av.stream.Disposition.default))
        if (count := len(container.streams.audio)) > 1:
            self._warn(f"it has {count} sound tracks, and only track {self._stream.index} of the file is heard")
        self.rate: int = self._stream.codec_context.sample_rate
        self._origin = (container.start_time or 0) / av.time_base
        may_be_joined = bool(container.format.flags & av.format.Flags.ts_discont.value)
        self._timeline = Timeline(self._origin, may_be_joined=may_be_joined)
        self._latest = 0.0  # The end of any stream's packets, by their own timestamps.
        self._damaged_seconds = 0.0
        self._has_told_of_damage = False
        self._silence_left = _MOST_SILENCE * self.rate  # In samples.

    def blocks(self, first: int) -> Iterator[Block]:
        placed = self._placed_blocks(first / self.rate - _SETTLING)
        place = first
        while True:
            with _as_file_errors(self._name, "cut short or damaged"):
                start, block = next(placed, (None, None))
            if start is None or block is None:
                return
            yield from self._silence(start - place, block.shape[1])
            if len(kept := block[max(place - start, 0) :]):
                self._silence_left += _SILENCE_PER_SOUND * len(kept)
                yield kept
            place = max(place, start + len(block))

    def _silence(self, samples: int, channels: int) -> Iterator[Block]:
        self._silence_left -= max(samples, 0)
        if self._silence_left < 0:
            raise FileError(self._name, f"damaged: its timestamps jump by {samples / self.rate:.0f} s")
        size = BLOCK_SAMPLES // channels
        for done in range(0, samples, size):
            yield np.zeros((min(size, samples - done), channels), np.float32)

    def _placed_blocks(self, since: float) -> Iterator[tuple[int, Block]]:
        """Yield blocks with their first samples' places. A gap or another layout begins a new stretch."""
        stretch: _Stretch | None = None
        for frame in self._frames(since):
            following = self._timeline.end
            start = self._timeline.place(frame.time, frame.samples / frame.sample_rate)
            if not (stretch and start == following and stretch.takes(frame)):
                yield from stretch.convert(None) if stretch else ()
                stretch = _Stretch(frame, round(start * self.rate), self.rate)
            yield from stretch.convert(frame)
        yield from stretch.convert(None) if stretch else ()
        self._check_length(since)
        self._tell_of_damage()

    def _frames(self, since: float) -> Iterator[Any]:
        is_skipping = since > 0 and self._format not in _CANNOT_SKIP
        if is_skipping and self._format in _SEEKS_EXACTLY:
            self._container.seek(int((self._origin + since) / self._stream.time_base), stream=self._stream)
        for packet in self._container.demux():
            timestamp = None if packet.pts is None else float(packet.pts * packet.time_base)
            seconds = float((packet.duration or 0) * packet.time_base)
            self._latest = max(self._latest, (timestamp or 0) + seconds)
            if packet.stream is not self._stream:
                continue
            is_skipping = is_skipping and seconds > 0 and (self._timeline.end or 0) < since - _SETTLING
            if is_skipping and self._format not in _SEEKS_EXACTLY:
                self._timeline.place(timestamp, seconds)
            else:
                yield from self._decode(packet, seconds)

    def _decode(self, packet: Any, seconds: float) -> list[Any]:
        """FFmpeg goes on after a bad packet."""
        try:
            frames: list[Any] = packet.decode()
        except av.FFmpegError:
            self._damaged_seconds += seconds or _HARMLESS_DAMAGE / 2
            return []
        if frames:
            self._tell_of_damage()
        return [frame for frame in frames if frame.samples and frame.sample_rate]

    def _tell_of_damage(self) -> None:
        """It waits for what follows, since a file that is cut short gets an error instead."""
        if self._damaged_seconds > _HARMLESS_DAMAGE and not self._has_told_of_damage:
            self._has_told_of_damage = True
            self._warn(f"some of its sound is damaged and cannot be heard, by {self._timeline.end or 0:.1f} s")

    def _check_length(self, since: float) -> None:
        if self._timeline.end is None and self._damaged_seconds:
            raise FileError(self._name, "damaged: none of its sound can be decoded")
        stated = (self._container.duration or 0) / av.time_base
        present = max(self._latest, self._latest - self._origin, self._timeline.end or 0)
        if since < stated and present < _LEAST_SHARE.get(self._format, 0) * stated - _MOST_MISSING:
            raise FileError(self._name, f"cut short: it promises {stated:.1f} s, but there are {present:.1f}")

    def _warn(self, cause: str) -> None:
        warn(f"{self._name}: {cause}")


class _Stretch:
    """Gathers frames of one kind into blocks of floats. A codec's own are too small to be worth a call each."""

    def __init__(self, first: Any, place: int, rate: int) -> None:
        self._kind = _kind_of(first)
        self._channels = first.layout.nb_channels
        self._place = place
        self._converter = av.AudioResampler("flt", rate=rate, frame_size=max(BLOCK_SAMPLES // self._channels // 4, 1))

    def takes(self, frame: Any) -> bool:
        return _kind_of(frame) == self._kind

    def convert(self, frame: Any) -> Iterator[tuple[int, Block]]:
        """None gives what is left."""
        if frame is not None:
            frame.pts = None
        for converted in self._converter.resample(frame):
            block = np.asarray(converted.to_ndarray(), np.float32).reshape(-1, self._channels)
            yield self._place, block
            self._place += len(block)


def _kind_of(frame: Any) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate
