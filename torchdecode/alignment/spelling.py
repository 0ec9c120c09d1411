"""From text as people type it to pronunciations."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchdecode.language.lexicon import Pronunciation
from torchdecode.language.spelling import fold

_SPOKEN_MARKS = "&%@#"
_APOSTROPHES = str.maketrans("\u2018\u2019\u02bc`", "''''")
_JOINERS = re.compile(r"[-\u2010-\u2015/_\u2026,;:!?]+|\.\.+")
_MOST_VARIANTS = 16  # Of a compound, whose parts' alternates multiply.


class TypedWord(NamedTuple):
    text: str  # As typed, with its punctuation.
    pronunciations: list[Pronunciation]  # None, if the lexicon lacks it.


class Pronouncer:
    def __init__(self, lexicon: Iterable[Pronunciation]) -> None:
        self._entries: dict[str, list[Pronunciation]] = defaultdict(list)
        for entry in lexicon:
            self._entries[fold(entry.word)].append(entry)

    def words(self, text: str) -> list[TypedWord]:
        """Split at white space, leaving out punctuation that stands alone."""
        return [TypedWord(token, self._pronounce(token)) for token in text.split() if _without_punctuation(token)]

    def _pronounce(self, token: str) -> list[Pronunciation]:
        if whole := self._look_up(token):
            return whole
        parts = [self._look_up(part) for part in _JOINERS.split(token) if _without_punctuation(part)]
        return [
            Pronunciation(token, sum((part.phones for part in choice), ()), sum(part.score for part in choice))
            for choice in itertools.islice(itertools.product(*parts), _MOST_VARIANTS)
        ]

    def _look_up(self, token: str) -> list[Pronunciation]:
        return next((self._entries[form] for form in _forms(fold(token)) if form in self._entries), [])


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
