"""From a text as it was typed to the ways that each of its words can be said."""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.script import fold, is_unspaced, without_punctuation
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.look_up import pronounce
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.written.readings import SCALE_WORDS, currency_of, readings
from torchdecode.language.written.tokens import split_text

_VARIANTS_OF_A_READING = 4
_ANGLE_BRACKETS = str.maketrans("<>", "()")  # To Unicode they are no punctuation.
_LONGEST_UNIT = 8  # Characters.
_ENGLISH_WORDS = ("twelve", "hundred")  # What can say these is taken to know English numbers.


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
