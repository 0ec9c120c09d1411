"""A CTC model's tokens: one to a line, `token id` pairs, a SentencePiece .vocab, or JSON."""

import difflib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines

_PADDING = " \t"
_LANGUAGES_SHOWN = 5
_JSON_START = re.compile(r'[\[{]\s*("|$)')
_NUMBER = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", re.ASCII)


def read_tokens(path: Path, language: str | None = None) -> list[str]:
    """Return the tokens by column. Only ASCII white space is padding, and a line of just one space is a token too.

    language: picks one vocabulary, from a file that has one for each.
    """
    lines = [(number, line if line == " " else line.strip(_PADDING)) for number, line in read_lines(path, exact=True)]
    lines = [(number, line) for number, line in lines if line]
    while lines and lines[-1][1] == " " and (len(lines) == 1 or any(line == " " for _, line in lines[:-1])):
        lines.pop()  # Padding after the last token.
    if not lines:
        raise FileError(path, "the file holds no tokens")
    texts = [text for _, text in lines]
    try:
        if path.suffix.lower() == ".json" or (_JSON_START.match(texts[0]) and texts[-1].endswith(("]", "}"))):
            return _parse_json(path, "\n".join(texts), language)
        return by_column(_parse_lines(path, lines), language)
    except ArgumentError as error:
        raise FileError(path, str(error)) from None


def by_column(tokens: Iterable[str] | Mapping[str, Any], language: str | None = None) -> list[str]:
    """Order tokens by their ids, if they have any, which must count from 0."""
    if isinstance(tokens, Mapping) and tokens and all(isinstance(own, Mapping) for own in tokens.values()):
        return by_column(tokens[choose_language(list(tokens), language)])
    if language is not None:
        raise ArgumentError(f"there is only one vocabulary, so the language {language!r} cannot be chosen")
    if not isinstance(tokens, Mapping):
        return list(tokens)
    names = {column: name for name, column in tokens.items() if isinstance(column, int)}
    if missing := [column for column in range(len(tokens)) if column not in names]:
        raise ArgumentError(f"the {len(tokens)} tokens need the ids 0 to {len(tokens) - 1}, but none has {missing[0]}")
    return [names[column] for column in range(len(tokens))]


def choose_language(languages: Sequence[str], given: str | None) -> str:
    if given in languages or (given is None and len(languages) == 1):
        return given or languages[0]
    closest = difflib.get_close_matches(given or "", languages, _LANGUAGES_SHOWN) or languages[:_LANGUAGES_SHOWN]
    lack = "" if given is None else f", but none for {given!r}"
    advice = f"choose one with language= or --language, such as {', '.join(closest)}"
    raise ArgumentError(f"there are vocabularies for {len(languages)} languages{lack}; {advice}")


def _parse_json(path: Path, text: str, language: str | None) -> list[str]:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"not valid JSON: {error}") from None
    if not isinstance(content, list | dict):
        raise FileError(path, "expected a list of tokens, or an object from token to id")
    return by_column(_unwrapped(content) if isinstance(content, dict) else content, language)


def _unwrapped(content: dict[str, Any]) -> Any:
    """Return the tokens in pyctcdecode's alphabet.json or in a tokenizer.json, or else the content itself."""
    if isinstance(content.get("labels"), list):
        return content["labels"]
    if not (isinstance(content.get("model"), dict) and "vocab" in content["model"]):
        return content
    try:
        vocabulary = content["model"]["vocab"]
        if isinstance(vocabulary, list):
            vocabulary = {name: column for column, (name, _) in enumerate(vocabulary)}
        return vocabulary | {added["content"]: added["id"] for added in content.get("added_tokens") or ()}
    except (KeyError, TypeError, ValueError):
        raise ArgumentError("its vocabulary is not in the form of a tokenizer.json") from None


def _parse_lines(path: Path, lines: list[tuple[int, str]]) -> list[str] | dict[str, int]:
    rows = [[" "] if line == " " else re.split(f"[{_PADDING}]+", line) for _, line in lines]
    if all(len(row) == 1 for row in rows):
        return [name for (name,) in rows]
    for (number, line), row in zip(lines, rows, strict=True):
        if len(row) > 2 or not _NUMBER.fullmatch(row[-1]):
            raise FileError(path, f"expected a token on every line, or a token and its id, got {line[:60]!r}", number)
    names = [row[0] if len(row) == 2 else " " for row in rows]
    if not all(row[-1].isdigit() for row in rows) or len(set(names)) < len(names):
        return names  # SentencePiece's scores, or a duplicate, which is for the caller to report.
    columns = {name: int(row[-1]) for name, row in zip(names, rows, strict=True)}
    return {name: column for name, column in columns.items() if not re.fullmatch(r"#\d+", name)}
