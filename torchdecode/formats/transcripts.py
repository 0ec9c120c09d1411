"""Transcripts, one recording to a line: Kaldi-style text (`ID word word ...`) and JSON Lines."""

import dataclasses
import json
import re
import warnings
from pathlib import Path

from torchdecode.errors import FileError, TorchdecodeWarning
from torchdecode.formats.text import read_lines
from torchdecode.results import Transcript

_JSON_START = re.compile(r'\{\s*("|$)')


def text_id(name: str) -> str:
    """Return an id as the text format has it, where a space would end it."""
    return re.sub(r"\s", "_", name)


def format_text(transcript: Transcript) -> str:
    return f"{text_id(transcript.id or '')} {transcript.text}".strip()


def format_nbest(transcript: Transcript) -> str:
    """Give each sentence a line, with its rank after the id, as Kaldi does."""
    name = text_id(transcript.id or "")
    return "\n".join(f"{name}-{rank} {one.text}".strip() for rank, one in enumerate(transcript.nbest, 1))


def format_json(transcript: Transcript) -> str:
    record = {
        "id": transcript.id,
        "text": transcript.text,
        "score": round(transcript.score, 3),
        "acoustic_score": round(transcript.acoustic_score, 3),
        "lm_score": round(transcript.lm_score, 3),
        "penalty_score": round(transcript.penalty_score, 3),
        "complete": transcript.complete,
        "matched": transcript.matched,
        "tags": transcript.tags,
        "words": [dataclasses.asdict(word) for word in transcript.words],
        "nbest": [{"text": one.text, "score": round(one.score, 3), "tags": one.tags} for one in transcript.nbest],
        "stats": {name: round(value, 6) for name, value in dataclasses.asdict(transcript.stats).items()},
    }
    return json.dumps(record, ensure_ascii=False)


def read_texts(path: Path) -> dict[str, str]:
    """Return each recording's text by its id, from either format."""
    texts: dict[str, str] = {}
    for number, line in read_lines(path):
        if line.split()[:1] in ([], ["#"]):
            continue
        name, text = _parse_json(path, line, number) if _JSON_START.match(line) else _parse_text(line)
        if name in texts:
            raise FileError(path, f"the id {name!r} is used twice", number)
        texts[name] = text
    return texts


def read_text_of(path: Path, name: str) -> str:
    """Return one recording's text: its line if the file has ids, and otherwise the whole file."""
    lines = [line for _, line in read_lines(path)]
    if not lines:
        raise FileError(path, "the file is empty")
    if not any(_JSON_START.match(line) or line.split()[:1] == [name] for line in lines):
        return "\n".join(lines)
    if name not in (texts := read_texts(path)):
        raise FileError(path, f"there is no text for {name!r}")
    if len(lines) == 1 and name.isalpha() and not _JSON_START.match(lines[0]):
        warnings.warn(
            f"{path}: {name!r} is read as the recording's id, and not as a word", TorchdecodeWarning, stacklevel=2
        )
    return texts[name]


def _parse_text(line: str) -> tuple[str, str]:
    name, *text = line.split(maxsplit=1)
    return name, "".join(text)


def _parse_json(path: Path, line: str, number: int) -> tuple[str, str]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        raise FileError(path, "not a whole JSON object", number) from None
    if not (isinstance(record.get("id"), str) and isinstance(record.get("text"), str)):
        raise FileError(path, 'expected an "id" and a "text", both strings', number)
    return text_id(record["id"]), record["text"]
