"""A transcription request's fields, and its answers, as OpenAI's API has them."""

import json
import math
import statistics
import zlib
from collections.abc import Collection, Sequence
from typing import Any, BinaryIO, NamedTuple

from starlette.datastructures import FormData, UploadFile
from starlette.responses import JSONResponse, PlainTextResponse, Response

from torchdecode.base.script import join_words
from torchdecode.results.files.subtitles import cues_of, format_srt, format_vtt
from torchdecode.results.records import Transcript, Word
from torchdecode.results.turns import phrases
from torchdecode.serving.limits import Refusal

_FORMATS = ("json", "text", "srt", "verbose_json", "vtt")
_ERROR_TYPES = {429: "rate_limit_error", 500: "server_error"}
_LEAST_CONFIDENCE = 1e-6  # Keeps its log finite, as JSON needs.


class Asked(NamedTuple):
    """The model's name, a prompt, a temperature and any other field are taken and not used."""

    file: BinaryIO
    format: str
    granularities: list[str]
    keywords: list[str]
    language: str | None
    with_logprobs: bool
    streams: bool

    @classmethod
    def of(cls, form: FormData) -> "Asked":
        file = form.get("file")
        if not isinstance(file, UploadFile):
            raise Refusal(400, "missing_file", "send the audio itself, in a multipart field named file", "file")
        languages = _texts(form, "language") + _texts(form, "languages")
        return cls(
            file=file.file,
            format=(_texts(form, "response_format", _FORMATS) or ["json"])[-1],
            granularities=_texts(form, "timestamp_granularities", ("word", "segment")) or ["segment"],
            keywords=_texts(form, "keywords"),
            language=languages[0] if len(languages) == 1 else None,
            with_logprobs=bool(_texts(form, "include", ("logprobs",))),
            streams="true" in map(str.lower, _texts(form, "stream", ("true", "false", "True", "False"))),
        )


def answer(transcript: Transcript, asked: Asked, language: str | None, *, has_grammar: bool) -> Response:
    if asked.format == "text":
        return PlainTextResponse(f"{transcript.text}\n")
    if asked.format in ("srt", "vtt"):
        return PlainTextResponse((format_srt if asked.format == "srt" else format_vtt)(cues_of(transcript)) + "\n")
    body = summary(transcript, asked, has_grammar=has_grammar)
    body["usage"] = {"type": "duration", "seconds": math.ceil(transcript.duration)}
    if asked.format == "verbose_json":
        body |= {"task": "transcribe", "language": language or "unknown", "duration": transcript.duration}
        if "word" in asked.granularities:
            body["words"] = [{"word": word.word, "start": word.start, "end": word.end} for word in transcript.words]
        if "segment" in asked.granularities:
            body["segments"] = [_segment(*numbered) for numbered in enumerate(phrases(transcript.words))]
    return JSONResponse(body)


def summary(transcript: Transcript, asked: Asked, *, has_grammar: bool) -> dict[str, Any]:
    body: dict[str, Any] = {"text": transcript.text}
    if asked.with_logprobs:
        body["logprobs"] = [
            {"token": word.word, "bytes": list(word.word.encode()), "logprob": _logprob(word)}
            for word in transcript.words
        ]
    if has_grammar:
        body |= {"matched": transcript.matched, "tags": transcript.tags, "slots": transcript.slots}
    return body


def event(body: dict[str, Any]) -> str:
    return f"data: {json.dumps(body)}\n\n"


def error_body(refusal: Refusal) -> dict[str, Any]:
    kind = _ERROR_TYPES.get(refusal.status, "invalid_request_error")
    return {"error": {"message": str(refusal), "type": kind, "param": refusal.param, "code": refusal.code}}


def _texts(form: FormData, name: str, choices: Collection[str] = ()) -> list[str]:
    """Clients name a list's items with brackets or without."""
    values = [value for key in (name, f"{name}[]") for value in form.getlist(key) if value]
    texts = [value for value in values if isinstance(value, str) and (value in choices or not choices)]
    if len(texts) < len(values):
        raise Refusal(400, "invalid_value", f"{name} must be {' or '.join(choices) or 'text'}", name)
    return texts


def _segment(number: int, words: Sequence[Word]) -> dict[str, Any]:
    text = join_words([word.word for word in words])
    return {
        "id": number,
        "seek": 0,
        "start": words[0].start,
        "end": words[-1].end,
        "text": f" {text}",  # As Whisper's, so that they can be joined.
        "tokens": [],
        "temperature": 0.0,
        "avg_logprob": statistics.fmean(map(_logprob, words)),
        "compression_ratio": len(text.encode()) / len(zlib.compress(text.encode())),
        "no_speech_prob": math.prod(1 - word.confidence for word in words),
    }


def _logprob(word: Word) -> float:
    return math.log(max(word.confidence, _LEAST_CONFIDENCE))
