"""Waits for a wake phrase, and then hears one utterance, which may follow in the same breath."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from torchdecode.acoustic.live import BLOCK_SECONDS
from torchdecode.audio.read import LiveAudio
from torchdecode.audio.samples import Samples
from torchdecode.base.errors import ArgumentError
from torchdecode.recognition.spotter import KeywordStream
from torchdecode.recognition.streaming import Stream
from torchdecode.results.records import Hit, Transcript, Update

_HELD_SECONDS = 5.0  # A hit is told sooner than this after its end.
_PATIENCE_SECONDS = 8.0  # After a wake phrase, for the first word.
_TAIL_SECONDS = 0.25  # Words that end so soon after it are its own last sounds.
_NOTHING = Update(ended=(), stable="", guess="")


class WakingStream:
    """It comes from `Recognizer.stream_after`, and is used as a `Stream` is."""

    def __init__(self, keywords: KeywordStream, start: Callable[[float], Stream], audio: LiveAudio, rate: int) -> None:
        """start: begins a stream at a time. Both kinds of stream take samples at `rate`."""
        self._keywords = keywords
        self._start = start
        self._audio = audio
        self._rate = rate
        self._block = round(BLOCK_SECONDS * rate)
        self._unread = self._held = np.empty(0, np.float32)
        self._now = 0  # The samples that have been read.
        self._stream: Stream | None = None
        self._guess = _NOTHING
        self._busy_until = 0.0  # The end of the latest wake phrase or utterance.
        self._is_closed = False

    def feed(self, piece: Any) -> Update:
        """Its `hits` are the wake phrases that began an utterance."""
        self._refuse_if_closed()
        samples = np.concatenate([self._unread, self._audio.convert(piece)])
        *blocks, self._unread = np.split(samples, range(self._block, len(samples) + 1, self._block))
        return self._merged([self._step(block, self._keywords.feed(block)) for block in blocks])

    def finish(self) -> Update:
        self._refuse_if_closed()
        with self:
            rest = np.concatenate([self._unread, self._audio.convert(None)])
            updates = [self._step(rest, (*self._keywords.feed(rest), *self._keywords.finish()))]
            self._guess = _NOTHING
            return self._merged([*updates, self._stream.finish()] if self._stream else updates)

    def close(self) -> None:
        self._sleep()
        self._is_closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _step(self, samples: Samples, hits: tuple[Hit, ...]) -> Update:
        self._now += len(samples)
        self._held = np.concatenate([self._held[-round(_HELD_SECONDS * self._rate) :], samples])
        woken = () if self._stream else tuple(hit for hit in hits if hit.end > self._busy_until)[:1]
        for hit in woken:
            self._busy_until = hit.end
            samples = self._held[max(len(self._held) - self._now + round(hit.end * self._rate), 0) :]
            self._stream = self._start((self._now - len(samples)) / self._rate)
        if not self._stream:
            return self._guess
        update = self._guess = self._stream.feed(samples)
        ended = tuple(one for one in update.ended if not self._is_its_tail(one))[:1]
        is_idle = not (update.stable or update.guess) and self._now / self._rate > self._busy_until + _PATIENCE_SECONDS
        if ended or is_idle:
            self._busy_until = ended[0].duration if ended else self._busy_until
            self._sleep()
        self._guess = dataclasses.replace(self._guess, ended=())
        return dataclasses.replace(self._guess, ended=ended, hits=woken)

    def _is_its_tail(self, transcript: Transcript) -> bool:
        return bool(transcript.words) and transcript.words[-1].end < self._busy_until + _TAIL_SECONDS

    def _sleep(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None
        self._guess = _NOTHING

    def _merged(self, updates: list[Update]) -> Update:
        ended = tuple(one for update in updates for one in update.ended)
        return dataclasses.replace(
            self._guess, ended=ended, hits=tuple(hit for update in updates for hit in update.hits)
        )

    def _refuse_if_closed(self) -> None:
        if self._is_closed:
            raise ArgumentError("this stream is finished; make another")
