"""Splits a text into the words that are timed, and finds those that may go unsaid."""

import bisect
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchdecode.base.script import is_punctuation, is_unspaced, without_punctuation

_BRACKETS = ("[]", "()", "{}", "<>", "**", "\uff08\uff09", "\u3010\u3011")
_NOTE = re.compile("|".join(f"\\{pair[0]}[^{re.escape(pair)}]{{1,300}}\\{pair[1]}" for pair in _BRACKETS))
# Up to four words and a colon, at the start of a line.
_SPEAKER = re.compile(r"^[^\w\n]*((?:[\w.'\u2019-]{1,30} ){0,3}[\w.'\u2019-]{1,30})(?::(?=\s)|\uff1a)", re.MULTILINE)
_LONGEST_UNSPACED_NAME = 6
_OPENING = ("Ps", "Pi")  # Unicode's categories of the punctuation that belongs to what follows.


class Token(NamedTuple):
    text: str  # As it was typed, with its punctuation.
    is_optional: bool  # A note in brackets, a speaker's name, or a sign that stands alone.


def split_text(text: str, unit_length: Callable[[str], int]) -> list[Token]:
    """Punctuation that stands alone is left out.

    unit_length: how many characters at the start of a text without spaces are timed as one.
    """
    asides = sorted([*(note.span() for note in _NOTE.finditer(text)), *_speakers(text)])
    starts = [start for start, _ in asides]

    def is_aside(first: int, end: int) -> bool:
        before = bisect.bisect_right(starts, first)
        return any(end <= aside_end for _, aside_end in asides[max(before - 2, 0) : before])

    tokens = []
    for run in re.finditer(r"\S+", text):
        place = run.start()
        for unit in _units(run[0], unit_length):
            if core := without_punctuation(unit):
                first = place + unit.index(core)
                tokens.append(Token(unit, is_aside(first, first + len(core)) or not any(map(str.isalnum, core))))
            place += len(unit)
    return tokens


def _speakers(text: str) -> Iterator[tuple[int, int]]:
    for speaker in _SPEAKER.finditer(text):
        name = speaker[1]
        is_sentence = is_unspaced(name[0]) and len(name) > _LONGEST_UNSPACED_NAME
        if not (is_sentence or any(word[0].islower() for word in name.split())):
            yield speaker.span()


def _units(run: str, unit_length: Callable[[str], int]) -> Iterator[str]:
    """Cut what lies between spaces, if its script has none. Letters of other scripts stay together."""
    if run.isascii() or not any(map(is_unspaced, run)):
        yield run
        return
    place = 0
    while place < len(run):
        first = place
        place = _skip(run, place, is_punctuation)
        if place < len(run) and is_unspaced(run[place]):
            place += unit_length(run[place:])
        else:
            place = _skip(run, place, lambda character: not is_unspaced(character))
        place = _skip(run, place, _trails)
        yield run[first:place]


def _trails(character: str) -> bool:
    category = unicodedata.category(character)
    return category.startswith("M") or (is_punctuation(character) and category not in _OPENING)


def _skip(run: str, place: int, belongs: Callable[[str], bool]) -> int:
    while place < len(run) and belongs(run[place]):
        place += 1
    return place
