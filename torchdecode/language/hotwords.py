"""Hotwords and keywords, from a file or from Python: `phrase [weight]`, where a word may be followed by `/phones/`."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeError, warn
from torchdecode.base.files.text import read_lines

_LARGEST_WEIGHT = 1000.0  # Far beyond any beam.

Hotwords = PathLike | Mapping[str, float] | Iterable["str | tuple[str, float] | Hotword"]

_WEIGHTED = re.compile(r"(.+?)[\s,;:]+([-+]?(?:\d+[.,]?\d*|\.\d+))", re.ASCII)
_WORD = re.compile(r"(\S+)(?:\s+/([^/]*)/)?")
Keywords = PathLike | Iterable[str]

_ROLE = "keyword"
_SPHINX_THRESHOLD = re.compile(r"\s*/\s*[\d.]+(?:e[-+]?\d+)?\s*/$", re.IGNORECASE)


class Hotword(NamedTuple):
    phrase: str
    weight: float | None = None  # In natural logs, for each time that it is said. Each kind of model has a default.
    path: Path | None = None
    line: int | None = None
    role: str = "hotword"  # For errors.

    def words(self) -> list[tuple[str, list[str]]]:
        """Return each word, with the names of its phones if they were given."""
        return [(word, phones.split()) for word, phones in _WORD.findall(self.phrase)]

    def error(self, cause: str) -> TorchdecodeError:
        message = f"the {self.role} {self.phrase!r} {cause}"
        return FileError(self.path, message, self.line) if self.path else ArgumentError(message)


def parse_hotwords(given: Hotwords | None) -> tuple[Hotword, ...]:
    if given is None:
        return ()
    if isinstance(given, str | os.PathLike):
        if isinstance(given, str) and not Path(given).exists():
            raise FileError(given, "no such file; to give hotwords themselves, put them in a list")
        return tuple(map(_checked, _read_hotwords(Path(given))))
    return tuple(map(_checked, given.items() if isinstance(given, Mapping) else given))


def _read_hotwords(path: Path) -> Iterable[Hotword]:
    for number, line in read_lines(path):
        if not line.startswith("#"):
            phrase = line.rstrip(",; \t")
            weight = None
            if weighted := _WEIGHTED.fullmatch(phrase):
                phrase, digits = weighted.groups()
                weight = float(digits.replace(",", "."))
            if phrase := phrase.strip('"'):  # As spreadsheets quote it.
                yield Hotword(phrase, weight, path, number)


def _checked(item: Any) -> Hotword:
    if isinstance(item, str):
        item = Hotword(item)
    elif not isinstance(item, Hotword) and isinstance(item, tuple | list) and len(item) == 2:
        item = Hotword(*item)
    if not (isinstance(item, Hotword) and isinstance(item.phrase, str) and item.phrase.split()):
        raise ArgumentError(f"a hotword must be some words, or a pair of words and a weight, got {item!r}")
    if item.weight is not None and not (isinstance(item.weight, float | Real) and 0 <= item.weight <= _LARGEST_WEIGHT):
        raise item.error(f"has the weight {item.weight!r}, which is not between 0 and {_LARGEST_WEIGHT:g}")
    return item


def parse_keywords(given: Keywords) -> list[Hotword]:
    """One that is listed twice counts once."""
    if isinstance(given, str | os.PathLike):
        if isinstance(given, str) and not Path(given).exists():
            raise FileError(given, "no such file; to give keywords themselves, put them in a list")
        keywords = list(_read_keywords(Path(given)))
        if not keywords:
            raise FileError(given, "there are no keywords in it")
    else:
        phrases = list(given) if isinstance(given, Iterable) else []
        if not (phrases and all(isinstance(phrase, str) and phrase.split() for phrase in phrases)):
            raise ArgumentError(f"keywords must be a file, or a list of one or more phrases, got {given!r}")
        keywords = [Hotword(phrase, role=_ROLE) for phrase in phrases]
    return list({tuple(keyword.phrase.split()): keyword for keyword in keywords}.values())


def _read_keywords(path: Path) -> Iterator[Hotword]:
    has_thresholds = False
    for number, line in read_lines(path):
        phrase, thresholds = _SPHINX_THRESHOLD.subn("", line.rstrip(",; \t").strip('"'))  # As spreadsheets save it.
        if phrase.strip() and not line.startswith("#"):
            has_thresholds |= bool(thresholds)
            yield Hotword(phrase, None, path, number, _ROLE)
    if has_thresholds:
        cause = "its thresholds are PocketSphinx's, and are not used; --threshold serves every phrase"
        warn(f"{path}: {cause}")
