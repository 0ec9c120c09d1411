"""A CTC model's tokens: one to a line, `token id` pairs, a SentencePiece .vocab, or JSON."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines

_JSON_START = re.compile(r'[\[{]\s*("|$)')
_NUMBER = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", re.ASCII)


def read_tokens(path: Path) -> list[str]:
    """Return the tokens by column. A line that holds only a space is the space token."""
    lines = list(read_lines(path, exact=True))
    texts = [text for _, text in lines]
    while texts and texts[-1] == " " and (len(texts) == 1 or " " in texts[:-1]):  # Padding after the last token.
        texts.pop()
    if not texts:
        raise FileError(path, "the file holds no tokens")
    try:
        if path.suffix.lower() == ".json" or (_JSON_START.match(texts[0]) and texts[-1].endswith(("]", "}"))):
            return _parse_json(path, "\n".join(texts))
        return _parse_lines(path, lines[: len(texts)])
    except ArgumentError as error:
        raise FileError(path, str(error)) from None


def by_column(columns: Mapping[str, Any]) -> list[str]:
    """Order tokens by their ids, which must count from 0."""
    names = {column: name for name, column in columns.items() if isinstance(column, int)}
    if missing := [column for column in range(len(columns)) if column not in names]:
        raise ArgumentError(
            f"the {len(columns)} tokens need the ids 0 to {len(columns) - 1}, but none has {missing[0]}"
        )
    return [names[column] for column in range(len(columns))]


def _parse_json(path: Path, text: str) -> list[str]:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"not valid JSON: {error}") from None
    if not isinstance(content, list | dict):
        raise FileError(path, "expected a list of tokens, or an object from token to id")
    return content if isinstance(content, list) else by_column(content)


def _parse_lines(path: Path, lines: list[tuple[int, str]]) -> list[str]:
    rows = [line.split() or [" "] for _, line in lines]
    if all(len(row) == 1 for row in rows):
        return [name for (name,) in rows]
    for (number, line), row in zip(lines, rows, strict=True):
        if len(row) > 2 or not _NUMBER.fullmatch(row[-1]):
            raise FileError(path, f"expected a token on every line, or a token and its id, got {line[:60]!r}", number)
    names = [row[0] if len(row) == 2 else " " for row in rows]
    if not all(row[-1].isdigit() for row in rows) or len(set(names)) < len(names):
        return names  # SentencePiece's scores, or a duplicate, which is for the caller to report.
    columns = {name: int(row[-1]) for name, row in zip(names, rows, strict=True)}
    return by_column({name: column for name, column in columns.items() if not re.fullmatch(r"#\d+", name)})
