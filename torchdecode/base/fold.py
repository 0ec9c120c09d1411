"""When two files mean the same word."""

import unicodedata
from collections.abc import Callable, Iterable

_SPOKEN_MARKS = "&%@#"
_DOTTED_CAPITAL, _DOTLESS = "\u0130", "\u0131"  # In Turkish and Azeri, the capital of i and the small form of I.
_FINAL_SIGMA, _SIGMA = "\u03c2", "\u03c3"
_SHARP_S = "\u00df"  # It often stays small among capitals.


def fold(text: str) -> str:
    """Return a form to compare by, whatever the letter case and however accents are encoded. It is never shown."""
    if text.isascii():
        return text.lower()
    composed = unicodedata.normalize("NFC", text).replace(_DOTTED_CAPITAL, "i")
    return unicodedata.normalize("NFC", composed.lower()).replace(_FINAL_SIGMA, _SIGMA)


def fold_for(sample: str) -> Callable[[str], str]:
    """Return a `fold` that suits the language of some letters."""
    return _fold_turkic if _is_turkic(sample) else fold


def case_of(words: Iterable[str]) -> Callable[[str], str]:
    """Return what puts a text in these words' letter case: `str` itself, if they have both or none."""
    letters = "".join(words)
    if letters.islower():
        return _lower_turkic if _is_turkic(letters) else str.lower
    if letters.replace(_SHARP_S, "").isupper():
        return _upper_turkic if _is_turkic(letters) else str.upper
    return str


def is_punctuation(character: str) -> bool:
    return unicodedata.category(character).startswith("P") and character not in _SPOKEN_MARKS


def without_punctuation(token: str, keep: str = "") -> str:
    return token.strip("".join(mark for mark in token if is_punctuation(mark) and mark not in keep))


def _is_turkic(letters: str) -> bool:
    return _DOTLESS in letters or _DOTTED_CAPITAL in letters


def _lower_turkic(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("I", _DOTLESS).replace(_DOTTED_CAPITAL, "i").lower()


def _upper_turkic(text: str) -> str:
    return text.replace("i", _DOTTED_CAPITAL).upper()


def _fold_turkic(text: str) -> str:
    return fold(_lower_turkic(text))
