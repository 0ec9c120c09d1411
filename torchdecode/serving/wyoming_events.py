"""Home Assistant's Wyoming protocol. Audio is decoded while it arrives, and the text follows its end."""

import asyncio
import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, TypeVar, cast

from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioChunkConverter, AudioStart, AudioStop
from wyoming.error import Error
from wyoming.event import Event, async_read_event, async_write_event
from wyoming.info import AsrModel, AsrProgram, Attribution, Describe, Info
from wyoming.ping import Ping, Pong

import torchdecode
from torchdecode.base.defaults import DEFAULT_PAUSE
from torchdecode.base.errors import ArgumentError, TorchdecodeError
from torchdecode.recognition.streaming import Stream
from torchdecode.serving.limits import IDLE_SECONDS, Refusal
from torchdecode.serving.service import Service, log, warnings_logged

Result = TypeVar("Result")

_LARGEST_EVENT = 1 << 24  # Bytes.


class Connections:
    """Serves each until it ends or falls idle. After `finish`, only until its request is answered."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._idle: set[asyncio.StreamWriter] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._is_finishing = False

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._tasks.add(task := cast(asyncio.Task[Any], asyncio.current_task()))
        session = _Session(self._service)
        try:
            while session.is_under_way or not self._is_finishing:
                event = await self._next_event(reader, writer, is_idle=not session.is_under_way)
                if event is None:
                    break
                if reply := await session.handle(event):
                    await async_write_event(reply, writer)
        except (ConnectionError, asyncio.IncompleteReadError, TimeoutError):
            pass  # The client has left.
        except Exception as error:
            with suppress(ConnectionError):
                await async_write_event(_error(error), writer)
        finally:
            session.close()
            writer.close()
            self._tasks.discard(task)

    async def finish(self) -> None:
        self._is_finishing = True
        for writer in self._idle:
            writer.close()
        await asyncio.gather(*self._tasks)

    async def _next_event(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *, is_idle: bool
    ) -> Event | None:
        if is_idle:
            self._idle.add(writer)
        try:
            return await asyncio.wait_for(async_read_event(cast(Any, _Bounded(reader))), IDLE_SECONDS)
        finally:
            self._idle.discard(writer)


class _Bounded:
    """An event states its own size, and the library would hold whatever that is."""

    def __init__(self, reader: asyncio.StreamReader) -> None:
        self._reader = reader
        self.readline = reader.readline

    async def readexactly(self, count: int) -> bytes:
        if count > _LARGEST_EVENT:
            raise Refusal(413, "request_too_large", f"an event may have at most {_LARGEST_EVENT:,} bytes")
        return await self._reader.readexactly(count)


class _Session:
    """One connection's requests, one after another."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._resources = ExitStack()
        self.close()

    @property
    def is_under_way(self) -> bool:
        return self._stream is not None

    def close(self) -> None:
        self._resources.close()
        self._asked = Transcribe()
        self._stream: Stream | None = None
        self._texts: list[str] = []
        self._seconds = 0.0

    async def handle(self, event: Event) -> Event | None:
        """Return the reply, if there is one. Other kinds of event are passed over, as the protocol asks."""
        if Describe.is_type(event.type):
            return _info(self._service).event()
        if Ping.is_type(event.type):
            return Pong(Ping.from_event(event).text).event()
        if Transcribe.is_type(event.type):
            self.close()
            self._asked = Transcribe.from_event(event)
        elif AudioStart.is_type(event.type):
            await self._stream_at(AudioStart.from_event(event).rate)
        elif AudioChunk.is_type(event.type):
            await self._feed(AudioChunk.from_event(event))
        elif AudioStop.is_type(event.type):
            return await self._finish()
        return None

    async def _stream_at(self, rate: int) -> Stream:
        if self._stream is None:
            self._resources.enter_context(self._service.admitted())
            self._stream = self._resources.enter_context(await _in_a_thread(self._start, rate))
            self._rate = rate
        if rate != self._rate:
            raise ArgumentError(f"the sample rate changed from {self._rate} to {rate}")
        return self._stream

    def _start(self, rate: int) -> Stream:
        """Home Assistant sends the names of all that it knows, so a list that cannot be used fails no request."""
        service, asked = self._service, self._asked
        recognizer = service.recognizer_for(service.checked_language(asked.language))
        pause = math.inf if recognizer.decoder.space.grammar else DEFAULT_PAUSE  # The client says when a command ends.
        names = [*(asked.transcript_names or ()), *(asked.transcript_terms or ())]
        try:
            return recognizer.stream(rate, pause=pause, hotwords=service.checked_hotwords(names))
        except TorchdecodeError as error:
            stream = recognizer.stream(rate, pause=pause, hotwords=service.checked_hotwords([]))
            log.warning("warning: a request's names are not used: %s", error)
            return stream

    async def _feed(self, chunk: AudioChunk) -> None:
        stream = await self._stream_at(chunk.rate)
        self._seconds += chunk.seconds
        self._service.limits.check_seconds(self._seconds)
        update = await _in_a_thread(stream.feed, AudioChunkConverter(width=2, channels=1).convert(chunk).audio)
        self._texts += (one.text for one in update.ended)

    async def _finish(self) -> Event:
        if self._stream:
            self._texts += (one.text for one in (await _in_a_thread(self._stream.finish)).ended)
        language = self._service.checked_language(self._asked.language)
        reply = Transcript(" ".join(filter(None, self._texts)), language=language)
        self.close()
        return reply.event()


async def _in_a_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    return await asyncio.to_thread(warnings_logged()(function), *arguments)


def _info(service: Service) -> Info:
    about: dict[str, Any] = {"attribution": Attribution("torchdecode", ""), "installed": True}
    model = AsrModel(
        service.name, description=service.name, version=None, languages=list(service.languages or ["en"]), **about
    )
    program = AsrProgram(
        "torchdecode", description="torchdecode", version=torchdecode.__version__, models=[model], **about
    )
    return Info(asr=[program])


def _error(error: Exception) -> Event:
    if isinstance(error, TorchdecodeError):
        return Error(str(error), error.code if isinstance(error, Refusal) else "invalid_value").event()
    log.warning("warning: a Wyoming request failed: %r", error)
    return Error(f"the event cannot be handled: {error!r:.200}", "invalid_event").event()
