"""Cuts a text into its words as they were typed, and finds what is written but seldom said."""

import bisect
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchdecode.base.script import is_punctuation, is_unspaced, visible, without_punctuation

TAG = re.compile(r"\[[^][]{1,300}\]|<[^<>\s][^<>]{0,299}>|\{[^{}]{1,300}\}|\+\+\w+\+\+")  # Such as [noise] and <sil>.

_BRACKETS = ("[]", "()", "{}", "<>", "**", "\uff08\uff09", "\u3010\u3011")
_NOTE = re.compile("|".join(f"\\{pair[0]}[^{re.escape(pair)}]{{1,300}}\\{pair[1]}" for pair in _BRACKETS))
# Up to four words and a colon, at the start of a line.
_SPEAKER = re.compile(r"^[^\w\n]*((?:[\w.'\u2019-]{1,30} ){0,3}[\w.'\u2019-]{1,30})(?::(?=\s)|\uff1a)", re.MULTILINE)
_LONGEST_UNSPACED_NAME = 6
_LONGEST_UNIT = 8  # Characters.
_OPENING = ("Ps", "Pi")  # Unicode's categories of the punctuation that belongs to what follows.
# A dash or an ellipsis between words, with the marks beside it. A hyphen, and the dash of a range, part nothing.
_DASH = re.compile(
    r"(?:\w[^\w\s]{0,3}?(?:[\u2014\u2015\u2026]|--|\.\.\.)|[^\W\d]\u2013)[^\w\s\"\u201c\u2018(\[]{0,9}+(?=\W?\w)"
)


class TypedWord(NamedTuple):
    text: str  # As it was typed, with its punctuation.
    is_optional: bool  # A note in brackets, a speaker's name, or a sign that stands alone.


def split_text(text: str, unit_length: Callable[[str], int]) -> list[TypedWord]:
    """Punctuation that stands alone is left out.

    unit_length: how many of the first characters of a text without spaces are timed as one.
    """
    asides = sorted([*(note.span() for note in _NOTE.finditer(text)), *_speakers(text)])
    starts = [start for start, _ in asides]

    def is_aside(first: int, end: int) -> bool:
        before = bisect.bisect_right(starts, first)
        return any(end <= aside_end for _, aside_end in asides[max(before - 2, 0) : before])

    words = []
    for run in re.finditer(r"\S+", text):
        place = run.start()
        for unit in (unit for part in _between_dashes(run[0]) for unit in _units(part, unit_length)):
            if is_word(unit):
                core = without_punctuation(unit)
                first = place + unit.index(core)
                words.append(TypedWord(unit, is_aside(first, first + len(core)) or not any(map(str.isalnum, core))))
            place += len(unit)
    return words


def words_of(text: str) -> list[str]:
    """Split at white space and after dashes. Words keep their punctuation, and what stands alone is left out."""
    return [part for run in text.split() for part in _between_dashes(run) if is_word(part)]


def is_word(text: str) -> bool:
    return text.isalnum() or bool(without_punctuation(visible(text)))


def without_labels(line: str) -> str:
    """Leave out its tags, and the speaker's name that it begins with."""
    return TAG.sub(" ", line[next((end for _, end in _speakers(line)), 0) :])


def _between_dashes(run: str) -> list[str]:
    if run.isalnum():
        return [run]
    cuts = [0, *(dash.end() for dash in _DASH.finditer(run)), len(run)]
    return [run[first:end] for first, end in itertools.pairwise(cuts)]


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
            place += unit_length(run[place : place + _LONGEST_UNIT])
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
