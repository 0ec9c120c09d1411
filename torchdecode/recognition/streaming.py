"""Decoding while the audio or the scores still arrive, with endpointing."""

import dataclasses
import math
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from numbers import Real
from typing import Any, Self

import torch

from torchdecode.acoustic.live import Scorer
from torchdecode.acoustic.model import Frames
from torchdecode.base.errors import ArgumentError
from torchdecode.base.script import join_words
from torchdecode.results.records import Transcript, Update
from torchdecode.results.stitching import Stitcher
from torchdecode.search.core.result import Partial, Request
from torchdecode.search.core.search import SearchState

# In seconds. An utterance's memory grows with it, so a long one ends at a short pause, and at last without any.
_LONG = 30.0
_PAUSE_WHEN_LONG = 0.15
_LONGEST = 60.0
_EMPTY = 1.5  # A stretch without words is dropped after this long.
_RETRY = 0.64  # While the scorer has not settled, the utterance is searched again this often.


@dataclasses.dataclass(frozen=True)
class Endpointer:
    """Says when an utterance is over. All is in seconds."""

    pause: float

    def __post_init__(self) -> None:
        if not (isinstance(self.pause, float | Real) and self.pause > 0):
            raise ArgumentError(f"pause must be a positive number of seconds, or inf, got {self.pause!r}")

    def is_over(self, length: float, quiet: float, *, has_words: bool) -> bool:
        if self.pause == math.inf:
            return False
        needed = _PAUSE_WHEN_LONG if length > _LONG else self.pause
        return quiet >= (needed if has_words else _EMPTY) or length > _LONGEST


class Stream:
    """Make one with `Recognizer.stream` or `Decoder.stream`. It is for one thread, but many can share a model.

    It gives its buffers back when it is finished, closed or dropped, or at the end of a `with` block.
    """

    def __init__(
        self,
        start_search: Callable[[], SearchState],
        scorer: Scorer,
        endpointer: Endpointer,
        request: Request,
        resources: ExitStack,
        start: float = 0.0,
    ) -> None:
        """start: the time of the first frame."""
        self._start_search = start_search
        self._scorer = scorer
        self._endpointer = endpointer
        self._request = request
        self._open_state = resources.enter_context(ExitStack())
        self._close = weakref.finalize(self, resources.close)
        self._start = start / request.frame_seconds  # The utterance's first frame.
        self._begin()

    @torch.inference_mode()
    def feed(self, piece: Any) -> Update:
        """Take more samples (sample,), or mono 16-bit little-endian PCM bytes. A decoder takes (frame, column)."""
        self._refuse_if_closed()
        if piece is None:
            raise ArgumentError("a piece cannot be None; call finish at the end")
        ended = [transcript for frames in self._scorer.take(piece) for transcript in self._advance(frames)]
        words = self._partial.words
        stable = 0 if self._is_provisional else self._partial.stable
        return Update(stable=join_words(words[:stable]), guess=join_words(words[stable:]), ended=tuple(ended))

    @torch.inference_mode()
    def finish(self) -> Update:
        """End the input, and with it the last utterance."""
        self._refuse_if_closed()
        with self:
            ended = [transcript for frames in self._scorer.flush() for transcript in self._advance(frames)]
            for frames in self._scorer.take(None):
                self._accept(frames)
            if self._is_provisional:
                self._search_again()
            ended += self._transcript(self._frames, had_words=bool(self._state.partial().words))
        return Update(stable="", guess="", ended=tuple(ended))

    def close(self) -> None:
        """Give up the utterance that is under way. It does nothing to a stream that is finished."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _refuse_if_closed(self) -> None:
        if not self._close.alive:
            raise ArgumentError("this stream is finished; make another")

    def _begin(self) -> None:
        self._open_state.close()
        self._state = self._start_search()
        self._open_state.callback(self._state.close)
        self._partial = Partial()
        self._frames = 0
        self._searched_again_at = 0
        self._is_provisional = not self._scorer.is_settled

    def _accept(self, frames: Frames) -> None:
        self._state.accept(frames)
        self._frames += len(frames)

    def _search_again(self) -> None:
        self._begin()
        for frames in self._scorer.again():
            self._accept(frames)
        self._searched_again_at = self._frames

    def _advance(self, frames: Frames) -> list[Transcript]:
        """Search a block, and return the utterance that it ends, if any."""
        self._accept(frames)
        if self._is_provisional and self._seconds(self._frames - self._searched_again_at) >= _RETRY:
            self._search_again()
        self._partial = self._state.partial()
        length, quiet = self._seconds(self._frames), self._seconds(self._partial.quiet_frames)
        is_over = self._endpointer.is_over(length, quiet, has_words=bool(self._partial.words))
        return self._end_utterance() if is_over else []

    def _end_utterance(self) -> list[Transcript]:
        """The frames that the search has yet to take begin the next."""
        if self._is_provisional:
            self._search_again()
        had_words = bool(self._state.partial().words)
        carried = self._state.take_back()
        frames = self._frames - len(carried)
        ended = self._transcript(frames, had_words=True) if had_words else []
        self._scorer.end_utterance(len(carried), had_words=had_words)
        self._start += frames
        self._begin()
        self._accept(carried)
        return ended

    def _transcript(self, frames: int, *, had_words: bool) -> list[Transcript]:
        """Return it on the stream's clock, unless it held nothing. Speech outside a grammar counts as something."""
        found = self._state.finish(self._request)
        if not (found.text or (had_words and not found.matched)):
            return []
        stitcher = Stitcher(self._request.nbest)
        stitcher.add(found, self._seconds(self._start))
        return [dataclasses.replace(stitcher.transcript(), duration=self._seconds(self._start + frames))]

    def _seconds(self, frames: float) -> float:
        return round(frames * self._request.frame_seconds, 6)
