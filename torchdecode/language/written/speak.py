"""From a text as it was typed to the words that are timed, and the ways that each can be said or go unsaid."""

import bisect
import functools
import itertools
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.script import fold, is_punctuation, is_unspaced, without_punctuation
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.look_up import pronounce
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.written.readings import SCALE_WORDS, currency_of, readings

_VARIANTS_OF_A_READING = 4
_ANGLE_BRACKETS = str.maketrans("<>", "()")  # To Unicode they are no punctuation.
_LONGEST_UNIT = 8  # Characters.
_ENGLISH_WORDS = ("twelve", "hundred")  # What can say these is taken to know English numbers.
_BRACKETS = ("[]", "()", "{}", "<>", "**", "\uff08\uff09", "\u3010\u3011")
_NOTE = re.compile("|".join(f"\\{pair[0]}[^{re.escape(pair)}]{{1,300}}\\{pair[1]}" for pair in _BRACKETS))
# Up to four words and a colon, at the start of a line.
_SPEAKER = re.compile(r"^[^\w\n]*((?:[\w.'\u2019-]{1,30} ){0,3}[\w.'\u2019-]{1,30})(?::(?=\s)|\uff1a)", re.MULTILINE)
_LONGEST_UNSPACED_NAME = 6
_OPENING = ("Ps", "Pi")  # Unicode's categories of the punctuation that belongs to what follows.


def spoken_words(text: str, pronouncer: Pronouncer) -> list[SpokenWord]:
    tokens = split_text(text, functools.partial(_unit_length, pronouncer=pronouncer))
    words = pronounce_written([token.text.translate(_ANGLE_BRACKETS) for token in tokens], pronouncer)
    return [word._replace(text=one.text, is_optional=one.is_optional) for one, word in zip(tokens, words, strict=True)]


def pronounce_written(tokens: Sequence[str], pronouncer: Pronouncer) -> list[SpokenWord]:
    """Like `pronounce`, and numbers and signs are also read out."""
    knows_english = all(map(pronouncer.variants, _ENGLISH_WORDS))
    all_readings = [_readings(*pair) if knows_english else [] for pair in itertools.pairwise(["", *tokens])]
    needed = list({*tokens, *(word for own in all_readings for reading in own for word in reading.split())})
    said = dict(zip(needed, pronounce(needed, pronouncer), strict=True))

    def spoken(token: str, own_readings: list[str]) -> SpokenWord:
        phrases = [[said[word] for word in reading.split()] for reading in own_readings]
        variants = [variant for phrase in phrases for variant in _in_a_row(phrase)]
        if not variants:
            return said[token]
        as_written = () if said[token].guessed else said[token].variants
        guessed = any(word.guessed for phrase in phrases for word in phrase)
        may_differ = pronouncer.spells and not as_written  # Letters do not show that the language is English.
        return SpokenWord(token, tuple(dict.fromkeys([*as_written, *variants])), guessed, may_differ=may_differ)

    return list(map(spoken, tokens, all_readings))


def _readings(previous: str, token: str) -> list[str]:
    """In "$5 million", the unit is said after the second word."""
    bare = fold(without_punctuation(token))
    if bare in SCALE_WORDS and (unit := currency_of(previous)):
        return [f"{bare} {unit}"]
    return readings(token)


def _in_a_row(words: Sequence[SpokenWord]) -> Iterator[Variant]:
    choices = itertools.product(*(word.variants for word in words))
    for choice in itertools.islice(filter(None, choices), _VARIANTS_OF_A_READING):
        sounds = functools.reduce(operator.add, (variant.sounds for variant in choice))
        yield Variant(sounds, sum(variant.score for variant in choice))


def _unit_length(text: str, pronouncer: Pronouncer) -> int:
    """One character, unless a model's token or a lexicon's word has it only together with the next."""
    units = pronouncer.units
    run = "".join(itertools.takewhile(is_unspaced, text[:_LONGEST_UNIT]))
    prefixes = [run[:length] for length in range(len(run), 1, -1) if without_punctuation(run[:length]) == run[:length]]
    if pronouncer.spells and isinstance(units, Tokens):
        found = (prefix for prefix in prefixes if units.letters(prefix) in units.by_letters)
    else:
        found = (prefix for prefix in prefixes if not pronouncer.variants(run[0]) and pronouncer.variants(prefix))
    return len(next(found, run[0]))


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
