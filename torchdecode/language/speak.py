"""From words as they were typed to the ways that a model can hear them."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.script import is_unspaced, without_punctuation
from torchdecode.language.choices import some_choices
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.look_up import in_a_row, pronounce
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.written.readings import Part, parts_of
from torchdecode.language.written.sayings import with_neighbours
from torchdecode.language.written.words import split_text

_VARIANTS_OF_A_READING = 2
_VARIANTS_OF_A_WORD = 32  # Where it must be one for a search.
_ANGLE_BRACKETS = str.maketrans("<>", "()")  # To Unicode they are no punctuation.
_ENGLISH_WORDS = ("twelve", "hundred")  # What can say these is taken to know English numbers.


class ReadWord(NamedTuple):
    """A word as it was typed. Most are one part, and a telephone number has one for each group of digits."""

    text: str
    parts: list[SpokenWord]


def read_text(text: str, pronouncer: Pronouncer) -> list[ReadWord]:
    """Notes in brackets and speakers' names are optional."""
    typed = split_text(text, functools.partial(_unit_length, pronouncer=pronouncer))
    (read,) = _read([[word.text.translate(_ANGLE_BRACKETS) for word in typed]], pronouncer)
    return [
        ReadWord(word.text, [part._replace(text=word.text, is_optional=word.is_optional) for part in parts])
        for word, (_, parts) in zip(typed, read, strict=True)
    ]


def pronounce_phrases(phrases: Sequence[Sequence[str]], pronouncer: Pronouncer) -> list[list[SpokenWord]]:
    """Return each word of each phrase in one piece, with the likeliest ways through its parts."""

    def whole(word: ReadWord) -> SpokenWord:
        if len(word.parts) == 1:
            return word.parts[0]
        variants = _through(word.parts, _VARIANTS_OF_A_WORD, pronouncer)
        return SpokenWord(word.text, variants, any(part.guessed for part in word.parts))

    return [list(map(whole, phrase)) for phrase in _read(phrases, pronouncer)]


def pronounce_apart(words: Sequence[str], pronouncer: Pronouncer) -> list[SpokenWord]:
    """Take a vocabulary, whose words have no neighbours."""
    return [word for (word,) in pronounce_phrases([[word] for word in words], pronouncer)]


def _read(phrases: Sequence[Sequence[str]], pronouncer: Pronouncer) -> list[list[ReadWord]]:
    knows_english = all(map(pronouncer.variants, _ENGLISH_WORDS))
    parts = {place: parts_of(*place) for phrase in phrases for place in with_neighbours(phrase) if knows_english}
    read_out = (word for own in parts.values() for part in own for reading in part for word in reading.split())
    needed = list(dict.fromkeys([*itertools.chain.from_iterable(phrases), *read_out]))
    said = dict(zip(needed, pronounce(needed, pronouncer), strict=True))

    @functools.cache
    def variants(reading: str) -> tuple[Variant, ...]:
        return _through([said[word] for word in reading.split()], _VARIANTS_OF_A_READING, pronouncer)

    def spoken(text: str, part: Part) -> SpokenWord:
        own = tuple(dict.fromkeys(variant for reading in part for variant in variants(reading)))
        guessed = all(any(said[word].guessed for word in reading.split()) for reading in part)
        # Letters do not show that the language is English.
        return SpokenWord(text, own, guessed, may_differ=pronouncer.spells and not said[text].variants)

    def read(place: tuple[str, str, str]) -> ReadWord:
        text = place[0]
        own, as_written = [spoken(text, part) for part in parts.get(place, ())], said[text]
        if not (own and all(part.variants for part in own)):
            return ReadWord(text, [as_written])
        if not as_written.variants or as_written.guessed:
            return ReadWord(text, own)
        both = dict.fromkeys(as_written.variants + _through(own, _VARIANTS_OF_A_WORD, pronouncer))
        return ReadWord(text, [SpokenWord(text, tuple(both))])

    return [list(map(read, with_neighbours(phrase))) for phrase in phrases]


def _through(words: Sequence[SpokenWord], most: int, pronouncer: Pronouncer) -> tuple[Variant, ...]:
    return tuple(in_a_row(choice, pronouncer) for choice in some_choices([word.variants for word in words], most))


def _unit_length(text: str, pronouncer: Pronouncer) -> int:
    """One character, unless a model's token or a lexicon's word has it only together with the next."""
    units = pronouncer.units
    run = "".join(itertools.takewhile(is_unspaced, text))
    prefixes = [run[:length] for length in range(len(run), 1, -1) if without_punctuation(run[:length]) == run[:length]]
    if pronouncer.spells and isinstance(units, Tokens):
        found = (prefix for prefix in prefixes if units.letters(prefix) in units.by_letters)
    else:
        found = (prefix for prefix in prefixes if not pronouncer.variants(run[0]) and pronouncer.variants(prefix))
    return len(next(found, run[0]))
