"""Hotwords and keywords, from a file or from Python: `phrase [weight]`, where a word may be followed by `/phones/`."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeError, warn
from torchdecode.base.files.text import read_lines
from torchdecode.base.script import fold
from torchdecode.language.written.english import NUMBERED_NAMES
from torchdecode.language.written.words import is_word

_LARGEST_WEIGHT = 1000.0  # Far beyond any beam.

Hotwords = PathLike | Mapping[str, float] | Iterable["str | tuple[str, float] | Hotword"]

_LARGEST_USUAL_WEIGHT = 50.0
_MOST_WARNINGS = 20  # For one file.
# The colon of 9:30 parts nothing.
_WEIGHTED = re.compile(r"(.*?[^\s,;:])(?!(?<=\d):\d)([\s,;:]++)([-+]?(?:\d++(?:[.,]\d*+)?|\.\d++))", re.ASCII)
_WORD = re.compile(r"(\S+)(?:\s++/([^/]*)/)?")
_QUOTES = '"\u201c\u201d\u201e'
Keywords = PathLike | Iterable[str]

_ROLE = "keyword"
_QUOTE_IT = "if the number is part of the phrase, put the whole phrase in double quotes"
_SPHINX_THRESHOLD = re.compile(r"/\s*+[\d.]++(?:e[-+]?\d++)?\s*+/$", re.IGNORECASE)


class Hotword(NamedTuple):
    phrase: str
    weight: float | None = None  # In natural logs, for each time that it is said. Each kind of model has a default.
    path: Path | None = None
    line: int | None = None
    role: str = "hotword"  # For errors.

    def words(self) -> list[tuple[str, list[str]]]:
        """Return each word, with the names of its phones if they were given."""
        return [(word, phones.split()) for word, phones in _WORD.findall(self.phrase) if phones or is_word(word)]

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


def _read_hotwords(path: Path) -> list[Hotword]:
    hotwords = []
    could_be_names = []
    for number, line in read_lines(path):
        phrase, weight = line.rstrip(",; \t"), None
        weighted = _WEIGHTED.fullmatch(phrase)
        if weighted:
            phrase, weight = weighted[1], float(weighted[3].replace(",", "."))
        if phrase.strip(_QUOTES).strip() and not line.startswith("#"):
            hotwords.append(Hotword(phrase.strip(_QUOTES), weight, path, number))
            if weighted and weighted[2] == " " and weighted[3][0].isdigit() and phrase[-1] not in f"{_QUOTES}/":
                could_be_names.append(hotwords[-1])
    _warn_of_numbered_names(could_be_names, hotwords)
    return hotwords


def _warn_of_numbered_names(suspects: list[Hotword], hotwords: list[Hotword]) -> None:
    """suspects: those with just a space before their weights."""
    counts = Counter(phrase for phrase, _ in {(one.phrase, one.weight) for one in suspects})
    are_few = 2 * sum(one.weight is not None for one in hotwords) < len(hotwords)

    def looks_like_a_name(hotword: Hotword) -> bool:
        last_word, weight = hotword.phrase.split()[-1], hotword.weight or 0.0
        is_lone_name = are_few and not last_word.islower() and weight.is_integer()
        is_series = counts[hotword.phrase] > 1  # Gate 4 and Gate 5.
        return weight > _LARGEST_USUAL_WEIGHT or fold(last_word) in NUMBERED_NAMES or is_series or is_lone_name

    for one in [one for one in suspects if looks_like_a_name(one)][:_MOST_WARNINGS]:
        warn(f"{one.path}:{one.line}: {one.weight:g} is taken as the weight of {one.phrase!r}; {_QUOTE_IT}")


def _checked(item: Any) -> Hotword:
    if isinstance(item, str):
        item = Hotword(item)
    elif not isinstance(item, Hotword) and isinstance(item, tuple | list) and len(item) == 2:
        item = Hotword(*item)
    if not (isinstance(item, Hotword) and isinstance(item.phrase, str) and item.phrase.split()):
        raise ArgumentError(f"a hotword must be some words, or a pair of words and a weight, got {item!r}")
    if item.weight is not None and not (isinstance(item.weight, float | Real) and 0 <= item.weight <= _LARGEST_WEIGHT):
        advice = f"; {_QUOTE_IT}" if item.path else ""
        raise item.error(f"has the weight {item.weight!r}, which is not between 0 and {_LARGEST_WEIGHT:g}{advice}")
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
        phrase, thresholds = _SPHINX_THRESHOLD.subn("", line.rstrip(",; \t").strip(_QUOTES))  # As spreadsheets save it.
        if phrase.strip() and not line.startswith("#"):
            has_thresholds |= bool(thresholds)
            yield Hotword(phrase.rstrip(), None, path, number, _ROLE)
    if has_thresholds:
        cause = "its thresholds are PocketSphinx's, and are not used; --threshold serves every phrase"
        warn(f"{path}: {cause}")
