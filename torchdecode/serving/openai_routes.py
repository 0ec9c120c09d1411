"""OpenAI's routes for transcription, as an ASGI application."""

import asyncio
import hmac
import threading
import time
from collections.abc import AsyncIterator
from contextlib import suppress

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Message, Receive, Scope, Send

from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.serving.limits import IDLE_SECONDS, MOST_HOTWORDS, Limits, Refusal
from torchdecode.serving.openai_formats import Asked, answer, error_body, event, summary
from torchdecode.serving.scheduler import Progress, Scheduler, Work
from torchdecode.serving.service import Service, log
from torchdecode.serving.uploads import pieces_of

_MOST_FIELDS = MOST_HOTWORDS + 100
_LONGEST_FIELD = 1 << 15  # Bytes.
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


def application(service: Service, scheduler: Scheduler, key: str | None) -> Starlette:
    model = {"id": service.name, "object": "model", "created": int(time.time()), "owned_by": "torchdecode"}

    async def health(request: Request) -> Response:
        return JSONResponse({"status": "ok", "requests": service.requests})

    async def models(request: Request) -> Response:
        _check_key(request, key)
        return JSONResponse(model if "name" in request.path_params else {"object": "list", "data": [model]})

    async def refuse(request: Request, error: Exception) -> Response:
        refusal = _as_refusal(error)
        return JSONResponse(error_body(refusal), refusal.status, _HEADERS.get(refusal.status))

    routes = [
        Route("/health", health),
        Route("/v1/models", models),
        Route("/v1/models/{name:path}", models),
        Route("/v1/audio/transcriptions", _Transcriptions(service, scheduler, key), methods=["POST"]),
    ]
    errors = (Refusal, ArgumentError, FileError, HTTPException, Exception)
    return Starlette(routes=routes, exception_handlers=dict.fromkeys(errors, refuse))


class _Transcriptions:
    """It sends its answer itself, so that a request keeps its place until then, and loses it if its client leaves."""

    def __init__(self, service: Service, scheduler: Scheduler, key: str | None) -> None:
        self._service = service
        self._scheduler = scheduler
        self._key = key
        self._has_grammar = service.recognizer.decoder.space.grammar is not None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, _limited(receive, self._service.limits))
        _check_key(request, self._key)
        self._service.limits.check_bytes(int(request.headers.get("content-length", 0)))
        with self._service.admitted(), suppress(ClientDisconnect):
            async with request.form(max_files=1, max_fields=_MOST_FIELDS, max_part_size=_LONGEST_FIELD) as form:
                is_abandoned = threading.Event()
                answering = asyncio.create_task(self._answer(Asked.of(form), is_abandoned, scope, receive, send))
                leaving = asyncio.create_task(_until_gone(receive))
                await asyncio.wait([answering, leaving], return_when=asyncio.FIRST_COMPLETED)
                is_abandoned.set()
                leaving.cancel()
                answering.cancel()
                with suppress(asyncio.CancelledError):
                    await answering

    async def _answer(
        self, asked: Asked, is_abandoned: threading.Event, scope: Scope, receive: Receive, send: Send
    ) -> None:
        service = self._service
        language, hotwords = service.checked_language(asked.language), service.checked_hotwords(asked.keywords)
        pieces = await run_in_threadpool(pieces_of, asked.file, service.recognizer.model, service.limits, is_abandoned)
        recognizer = await run_in_threadpool(service.recognizer_for, language)
        self._scheduler.submit(work := Work(recognizer, hotwords, pieces, is_abandoned))
        progress = work.progress()
        latest = await anext(progress)  # What is wrong with the keywords shows by now, while a status can be sent.
        if asked.streams:
            events = self._events(latest, progress, asked)
            await StreamingResponse(events, media_type="text/event-stream").stream_response(send)
            return
        while not latest.is_whole:
            latest = await anext(progress)
        response = await run_in_threadpool(answer, latest.transcript, asked, language, has_grammar=self._has_grammar)
        await response(scope, receive, send)

    async def _events(self, latest: Progress, progress: AsyncIterator[Progress], asked: Asked) -> AsyncIterator[str]:
        sent = 0
        try:
            while True:
                if delta := latest.transcript.text[sent:]:
                    yield event({"type": "transcript.text.delta", "delta": delta})
                    sent += len(delta)
                if latest.is_whole:
                    break
                latest = await anext(progress)
        except Exception as error:
            log.exception("a request failed")
            yield event(error_body(_as_refusal(error)))
        else:
            yield event(
                {"type": "transcript.text.done", **summary(latest.transcript, asked, has_grammar=self._has_grammar)}
            )
            yield "data: [DONE]\n\n"


def _check_key(request: Request, key: str | None) -> None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if key and not (scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), key.encode())):
        raise Refusal(401, "invalid_api_key", "the API key is missing or wrong")


def _limited(receive: Receive, limits: Limits) -> Receive:
    """A body need not state its length, nor keep coming."""
    count = 0

    async def receive_within_limits() -> Message:
        nonlocal count
        try:
            message = await asyncio.wait_for(receive(), IDLE_SECONDS)
        except TimeoutError:
            raise Refusal(408, "timeout", f"nothing came for {IDLE_SECONDS:g} s") from None
        count += len(message.get("body", b""))
        limits.check_bytes(count)
        return message

    return receive_within_limits


async def _until_gone(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


def _as_refusal(error: Exception) -> Refusal:
    match error:
        case Refusal():
            return error
        case FileError():
            return Refusal(400, "invalid_file", str(error), "file")
        case ArgumentError():
            return Refusal(400, "invalid_value", str(error))
        case HTTPException():
            return Refusal(error.status_code, "invalid_request", error.detail)
    return Refusal(500, "server_error", "the server failed; its log says why")
