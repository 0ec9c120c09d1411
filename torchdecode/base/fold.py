"""When two files mean the same word."""

import unicodedata
from collections.abc import Callable, Iterable

_SPOKEN_MARKS = "&%@#"


def fold(text: str) -> str:
    """Return a form to compare by, whatever the letter case and however accents are encoded. It is never shown."""
    return unicodedata.normalize("NFC", text.lower())


def case_of(words: Iterable[str]) -> Callable[[str], str]:
    """Return what puts a text in these words' letter case: `str` itself, if they have both or none."""
    letters = "".join(words)
    if letters.islower():
        return str.lower
    return str.upper if letters.isupper() else str


def without_punctuation(token: str, keep: str = "") -> str:
    marks = (mark for mark in token if unicodedata.category(mark).startswith("P") and mark not in _SPOKEN_MARKS + keep)
    return token.strip("".join(marks))
