"""How a written word is read out in English, if that is not just as it is spelled."""

import functools
import re
from collections.abc import Callable, Iterator

from torchdecode.base.script import fold, visible, without_punctuation
from torchdecode.language.choices import some_choices
from torchdecode.language.written import english, numbers

Part = list[str]  # The readings of a part of a word, the usual one first. None is empty.

_MOST_READINGS = 12  # Of a word as a whole, since those of its parts multiply.
_NUMBER = r"(?:\d{1,3}(?:,\d{3})++(?!\d)|\d+)(?:\.\d+)?"
_SPECIAL = re.compile("|".join([r"[0-9]", *map(re.escape, english.SIGNS)]))
_IN_GROUPS = re.compile(r"\d[-.)]\d{2,4}[-.]\d\d|(?<!\d)\d{3}-\d{4}(?!\d)", re.ASCII)  # As telephone numbers are.
_DOTTED_LETTERS = re.compile(r"(?:[a-z]\.)+[a-z]")
_LONGEST_INITIALS = 3
_DAYS = range(1, 32)


def readings(word: str, before: str = "", after: str = "") -> list[str]:
    """Return some of the ways to say a word between its neighbours, the usual one first. Most words have none."""
    parts = parts_of(word, before, after)
    return [" ".join(choice) for choice in some_choices(parts, _MOST_READINGS)] if parts else []


def parts_of(word: str, before: str = "", after: str = "") -> list[Part]:
    """Return all the ways to say it, as parts that are each said in any of their own ways."""
    word = visible(word)
    if not _SPECIAL.search(word):
        return [own] if (own := _of_letters(word, before, after)) else []
    if _bare(after) in english.SCALES:  # In "$5 million", the unit is said after the second word.
        word = word.lstrip("".join(numbers.CURRENCIES)) or word
    parts = list(_with_links(_read_in_parts(word, _GROUP_READERS if _IN_GROUPS.search(word) else _READERS)))
    day = without_punctuation(word)
    if _bare(before) in english.MONTHS and day in map(str, _DAYS):
        return [[*numbers.ordinal(day)[1:], *parts[0]]]
    return parts


@functools.lru_cache(1 << 14)
def _bare(word: str) -> str:
    return fold(without_punctuation(word))


def _of_letters(word: str, before: str, after: str) -> Part:
    bare = _bare(word)
    has_stop = f"{bare}." in fold(word)
    if bare in english.ABBREVIATIONS:
        follows_a_name = before[:1].isupper() and not after[:1].isupper()  # As in "Main St."
        return english.ABBREVIATIONS[bare][:: -1 if follows_a_name and bare in ("dr", "st") else 1]
    if bare in english.TITLES and has_stop and not word.islower():
        return [*english.TITLES[bare], bare]
    if bare in english.BEFORE_A_NUMBER and has_stop and after[:1].isdigit():
        return [*english.BEFORE_A_NUMBER[bare], bare]
    if bare in english.AFTER_A_NUMBER and before[-1:].isdigit():
        return [*english.AFTER_A_NUMBER[bare], bare]
    if bare in english.SCALES:
        return [f"{bare} {currency.unit}s" for sign, currency in numbers.CURRENCIES.items() if sign in before][:1]
    if "." in bare and _DOTTED_LETTERS.fullmatch(bare):
        return [bare.replace(".", " ")]
    return _roman(without_punctuation(word), before)


def _roman(letters: str, before: str) -> Part:
    """Many words look like numerals, so without a heading or a ruler's name before it, the letters come first."""
    is_heading, is_ruler = (fold(before) in words for words in (english.HEADINGS, english.RULERS))
    is_cued = is_heading or (is_ruler and letters.isupper())
    if not (is_cued or (len(letters) > 1 and letters.isupper())) or not (value := numbers.roman_value(letters.upper())):
        return []
    cardinals = numbers.cardinal(str(value))
    plain, _, with_article = numbers.ordinal(str(value))
    said = [with_article, cardinals[0]] if is_ruler else [*cardinals[:2], with_article, plain]
    is_sure = is_cued and ((letters.isupper() and len(letters) > 1) or (is_heading and before[0].isupper()))
    return list(dict.fromkeys([*said, letters] if is_sure else [letters, *said]))


def _letters(run: str, before: str) -> Part:
    """Beside digits and signs they may be a unit, as in 5mg, or initials, as in AT&T."""
    units = english.AFTER_A_NUMBER.get(run.lower(), []) if before.isdigit() else []
    are_initials = run.isalpha() and len(run) <= (_LONGEST_INITIALS if run.isupper() else 2)
    return [*units, *[" ".join(run)] * are_initials, run]


_Readers = list[tuple[re.Pattern[str], Callable[..., Part]]]


def _read_in_parts(word: str, readers: _Readers) -> Iterator[Part]:
    place = 0
    while place < len(word):
        match, read = next((match, read) for pattern, read in readers if (match := pattern.match(word, place)))
        if own := _letters(match[0], word[place - 1 : place]) if read is _letters else read(*match.groups()):
            yield list(dict.fromkeys(own))
        place = match.end()


def _with_links(parts: Iterator[Part]) -> Iterator[Part]:
    """Make a part that may go unsaid, such as the dash of 10-12, the beginning of the next."""
    for part in parts:
        if "" in part:
            following = next(parts)
            part = [f"{link} {reading}".strip() for link in part for reading in following]
        yield part


def _compiled(readers: dict[str, Callable[..., Part]]) -> _Readers:
    return [(re.compile(pattern, re.ASCII | re.IGNORECASE), read) for pattern, read in readers.items()]


# The first that matches reads a part of a word.
_OTHER_READERS = _compiled(
    {
        f"({'|'.join(map(re.escape, english.SIGNS))})": lambda sign: english.SIGNS.get(sign.upper(), []),
        r"(?u:[^\W\d_])+(?:['\u2019][a-z]+)?": _letters,
        r"(?s:.)": list,
    }
)
_GROUP_READERS = _compiled({r"(\d{1,4})": numbers.digit_group}) + _OTHER_READERS
_READERS = (
    _compiled(
        {
            rf"(\d{{4}})(?=\d{{{numbers.MOST_DIGITS - 3}}})": numbers.one_by_one,
            rf"([{''.join(numbers.CURRENCIES)}])({_NUMBER})(?:(bn|[kmb])\b)?": numbers.money,
            r"(\d\d?):(\d\d)(?!\d)": numbers.time_of_day,
            r"(?<!/)(\d\d?)/(\d\d?)(?![\d/])": numbers.fraction,
            r"(\d{1,3}(?:,\d{3})+|\d+)(?:st|nd|rd|th)\b": numbers.ordinal,
            r"(\d{1,3}0)['\u2019]?s\b": numbers.decade,
            rf"({_NUMBER})": numbers.any_number,
            r"(?<=\d)[-\u2013](?=\d)": lambda: ["to", ""],
            r"(?<!\w)-(?=\d)": lambda: ["minus", "negative"],
            r"(?<!\w)\.(\d+)": lambda decimals: numbers.quantity(f"0.{decimals}")[::-1],
        }
    )
    + _OTHER_READERS
)
