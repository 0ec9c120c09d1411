"""Keywords to spot, from a file or from Python. As in a hotword, any word may be followed by `/its phones/`."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError, warn
from torchdecode.base.files.text import read_lines
from torchdecode.language.hotwords import Hotword

Keywords = PathLike | Iterable[str]

_ROLE = "keyword"
_SPHINX_THRESHOLD = re.compile(r"\s*/\s*[\d.]+(?:e[-+]?\d+)?\s*/$", re.IGNORECASE)


def parse_keywords(given: Keywords) -> list[Hotword]:
    """One that is listed twice counts once."""
    if isinstance(given, str | os.PathLike):
        if isinstance(given, str) and not Path(given).exists():
            raise FileError(given, "no such file; to give keywords themselves, put them in a list")
        keywords = list(_read(Path(given)))
        if not keywords:
            raise FileError(given, "there are no keywords in it")
    else:
        phrases = list(given) if isinstance(given, Iterable) else []
        if not (phrases and all(isinstance(phrase, str) and phrase.split() for phrase in phrases)):
            raise ArgumentError(f"keywords must be a file, or a list of one or more phrases, got {given!r}")
        keywords = [Hotword(phrase, role=_ROLE) for phrase in phrases]
    return list({tuple(keyword.phrase.split()): keyword for keyword in keywords}.values())


def _read(path: Path) -> Iterator[Hotword]:
    has_thresholds = False
    for number, line in read_lines(path):
        phrase, thresholds = _SPHINX_THRESHOLD.subn("", line.rstrip(",; \t").strip('"'))  # As spreadsheets save it.
        if phrase.strip() and not line.startswith("#"):
            has_thresholds |= bool(thresholds)
            yield Hotword(phrase, None, path, number, _ROLE)
    if has_thresholds:
        cause = "its thresholds are PocketSphinx's, and are not used; --threshold serves every phrase"
        warn(f"{path}: {cause}")
