"""Transcripts, one recording to a line: Kaldi-style text (`ID word word ...`), JSON Lines, and tables."""

import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from torchdecode.base.errors import FileError
from torchdecode.base.files.ids import default_id, json_path, text_id
from torchdecode.base.files.tables import JSON_START, is_comment, parse_json_line, parse_seconds, read_table, split_row
from torchdecode.base.files.text import TextFile
from torchdecode.base.script import join_words
from torchdecode.results.records import Alignment, Hit, Spotted, Transcript, Word
from torchdecode.results.turns import paragraphs, speaker


def format_text(transcript: Transcript) -> str:
    return f"{text_id(transcript.id or '')} {transcript.text}".strip()


def format_nbest(transcript: Transcript) -> str:
    """Give each sentence a line, with its rank after the id, as Kaldi does."""
    name = text_id(transcript.id or "")
    return "\n".join(f"{name}-{rank} {one.text}".strip() for rank, one in enumerate(transcript.nbest, 1))


def format_prose(transcript: Transcript) -> str:
    """A blank line follows each paragraph, so that it also parts recordings."""

    def line(words: Sequence[Word]) -> str:
        return ": ".join(filter(None, (speaker(words[0]), join_words([word.word for word in words])))) + "\n"

    return "\n".join(map(line, paragraphs(transcript.words)))


def format_json(result: Transcript | Alignment | Spotted | Hit) -> str:
    return json.dumps(result.as_dict(), ensure_ascii=False)


def read_texts(path: Path) -> dict[str, str]:
    return texts_in(TextFile(path))


def texts_in(file: TextFile) -> dict[str, str]:
    """Return each recording's text by its id."""
    texts: dict[str, str] = {}
    for number, name, text in _table_entries(file) or _line_entries(file):
        if name in texts:
            raise FileError(file.path, f"the id {name!r} is used twice", number)
        texts[name] = text
    return texts


def states_its_ids(file: TextFile) -> bool:
    """Whether it is a table with a header, or JSON Lines."""
    return bool(_table_entries(file)) or any(map(JSON_START.match, file.lines.values()))


def _table_entries(file: TextFile) -> Iterator[tuple[int, str, str]] | None:
    def entry(number: int, row: dict[str, str]) -> tuple[int, str, str]:
        start = parse_seconds(file.path, number, row["start"]) if "start" in row and "id" not in row else 0
        if not (name := row.get("id") or default_id(row.get("path", ""), start)):
            raise FileError(file.path, "it has neither an id nor a path", number)
        return number, text_id(name), " ".join(row.get("text", "").split())

    lines = iter(file.lines_with_tabs.items())
    rows = read_table(file.path, lines, ("id", "path", "start", "text"), [("id", "path"), ("text",)])
    return itertools.starmap(entry, rows) if rows else None


def _line_entries(file: TextFile) -> Iterator[tuple[int, str, str]]:
    """An id ends at white space, or at a delimiter that every line has before any."""
    path = file.path
    lines = [(number, line) for number, line in file.lines.items() if not is_comment(line)]
    delimiter = next((mark for mark in ";|," if all(mark in line.split(maxsplit=1)[0] for _, line in lines)), None)
    for number, line in lines:
        if JSON_START.match(line):
            yield number, *_parse_json(path, line, number)
            continue
        if delimiter is None:
            name, *text = line.split(maxsplit=1)
        else:
            name, *text = [cell for cell in split_row(path, number, line, delimiter) if cell] or [""]
        if len(text) > 1:
            raise FileError(path, "a table of more than two columns needs a header, with id and text", number)
        if name:
            yield number, name, "".join(text)


def _parse_json(path: Path, line: str, number: int) -> tuple[str, str]:
    """Ours, NeMo's, or a Lhotse supervision or cut."""
    record = parse_json_line(path, line, number)
    name = record.get("id")
    text = record.get("text")
    with suppress(AttributeError, KeyError, TypeError, ValueError, OverflowError):
        name = default_id(json_path(record), float(record.get("offset") or 0)) if name is None else name
        text = " ".join(one["text"] for one in record["supervisions"]) if text is None else text
    if not (isinstance(name, str | int) and isinstance(text, str)):
        raise FileError(path, 'expected an "id" and a "text", both strings', number)
    return text_id(str(name)), text
