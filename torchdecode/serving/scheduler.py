"""Decodes the requests that wait, together. They take turns a piece at a time, so a long one holds up no short one."""

import asyncio
import math
import threading
from collections import deque
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from torchdecode.audio.pieces import Piece
from torchdecode.language.hotwords import Hotword
from torchdecode.recognition.recognizer import Recognizer, decode_pieces, group_size
from torchdecode.results.records import Transcript
from torchdecode.results.stitching import DecodedPiece, RecordingStitcher
from torchdecode.serving.service import warnings_logged
from torchdecode.serving.uploads import UPLOAD

_CPU_SECONDS = 50.0  # Of audio in a batch. More gains nothing there, and a new request would wait for all of it.


class Progress(NamedTuple):
    transcript: Transcript  # So far. Its text only ever grows.
    is_whole: bool


class Work:
    """One request's. Only those with the same recognizer and hotwords can share a batch."""

    def __init__(
        self,
        recognizer: Recognizer,
        hotwords: tuple[Hotword, ...],
        pieces: Iterator[Piece],
        is_abandoned: threading.Event,
    ) -> None:
        self.kind = recognizer, hotwords
        self.is_abandoned = is_abandoned
        self._pieces = enumerate(pieces)
        self.upcoming: tuple[int, Piece] | None = next(self._pieces)
        self._undecoded = 0
        self._stitcher = RecordingStitcher(1, keeps_graphs=False)
        self._loop = asyncio.get_running_loop()
        self._outcomes: asyncio.Queue[Progress | Exception] = asyncio.Queue()

    async def progress(self) -> AsyncIterator[Progress]:
        while True:
            outcome = await self._outcomes.get()
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome
            if outcome.is_whole:
                return

    def take(self) -> tuple[int, Piece]:
        assert self.upcoming
        taken, self.upcoming = self.upcoming, next(self._pieces, None)
        self._undecoded += 1
        return taken

    def add(self, piece: DecodedPiece) -> None:
        self._undecoded -= 1
        self._stitcher.add(piece)
        if piece.cut == math.inf:  # Otherwise its last words are the next piece's to give.
            self.tell(Progress(self._stitcher.transcript(), not (self.upcoming or self._undecoded)))

    def tell(self, outcome: Progress | Exception) -> None:
        self._loop.call_soon_threadsafe(self._outcomes.put_nowait, outcome)


class Scheduler:
    def __init__(self) -> None:
        self._waiting: deque[Work] = deque()
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, "decoder")

    def submit(self, work: Work) -> None:
        with self._lock:
            self._waiting.append(work)
        self._thread.submit(self._drain)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _drain(self) -> None:
        while self._waiting:
            with self._lock:
                works = self._next_works()
            try:
                with warnings_logged():
                    self._decode(works)
            except Exception as error:
                for work in works:
                    work.tell(error)
            else:
                with self._lock:
                    self._waiting.extend(work for work in works if work.upcoming and not work.is_abandoned.is_set())

    def _next_works(self) -> list[Work]:
        """Take the one whose turn it is, and those that can go with it."""
        works = [self._waiting.popleft()]
        recognizer, _ = works[0].kind
        model = recognizer.model
        most_samples = _CPU_SECONDS * model.sample_rate if model.device.type == "cpu" else math.inf
        for work in self._waiting.copy():
            samples = sum(len(one.upcoming[1].samples) for one in works if one.upcoming)
            if len(works) >= group_size(recognizer) or samples >= most_samples:
                break
            if work.kind == works[0].kind:
                works.append(work)
                self._waiting.remove(work)
        return works

    def _decode(self, works: list[Work]) -> None:
        """A GPU has room for several pieces of each."""
        recognizer, hotwords = works[0].kind
        rounds = 1 if recognizer.model.device.type == "cpu" else max(group_size(recognizer) // len(works), 1)
        wanted = [work for work in works if not work.is_abandoned.is_set()]
        taken = [(work, work.take()) for _ in range(rounds) for work in wanted if work.upcoming]
        decoded = decode_pieces(recognizer, UPLOAD, [piece for _, piece in taken], hotwords=hotwords)
        for (work, _), piece in zip(taken, decoded, strict=True):
            work.add(piece)
