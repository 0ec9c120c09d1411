"""From text as people type it to pronunciations."""

import functools
import itertools
import operator
import re
import unicodedata
from collections.abc import Iterator

from torchdecode.network.pronouncer import Pronouncer, SpokenWord, Way

_SPOKEN_MARKS = "&%@#"
_APOSTROPHES = str.maketrans("\u2018\u2019\u02bc`", "''''")
_JOINERS = re.compile(r"[-\u2010-\u2015/_\u2026,;:!?]+|\.\.+")
_MOST_VARIANTS = 16  # Of a compound, whose parts' alternates multiply.


def spoken_words(text: str, pronouncer: Pronouncer) -> list[SpokenWord]:
    """Split at white space, leaving out punctuation that stands alone. Words keep their own punctuation."""
    return [SpokenWord(token, _pronounce(token, pronouncer)) for token in text.split() if _without_punctuation(token)]


def _pronounce(token: str, pronouncer: Pronouncer) -> tuple[Way, ...]:
    if whole := _look_up(token, pronouncer):
        return whole
    parts = [_look_up(part, pronouncer) for part in _JOINERS.split(token) if _without_punctuation(part)]
    return tuple(
        Way(functools.reduce(operator.add, (part.sounds for part in choice)), sum(part.score for part in choice))
        for choice in itertools.islice(itertools.product(*parts), _MOST_VARIANTS)
    )


def _look_up(token: str, pronouncer: Pronouncer) -> tuple[Way, ...]:
    return next(filter(None, map(pronouncer.ways, _forms(token))), ())


def _forms(token: str) -> Iterator[str]:
    """Yield ever plainer spellings. Apostrophes and full stops go last, since words like 'em and a.m. own theirs."""
    token = token.translate(_APOSTROPHES)
    bare = _without_punctuation(token)
    # A full stop after a plain word ends a sentence: "a." is not the name of a letter there.
    yield _without_punctuation(token, keep="'." if "." in bare else "'")
    yield bare
    yield token
    yield "".join(letter for letter in unicodedata.normalize("NFKD", bare) if not unicodedata.combining(letter))


def _without_punctuation(token: str, keep: str = "") -> str:
    marks = (mark for mark in token if unicodedata.category(mark).startswith("P") and mark not in _SPOKEN_MARKS + keep)
    return token.strip("".join(marks))
