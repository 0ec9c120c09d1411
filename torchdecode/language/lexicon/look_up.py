"""From words as people type them to pronunciations: the lexicon's, or G2P guesses for out-of-vocabulary (OOV) ones."""

import functools
import operator
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from torchdecode.base.defaults import checkpoint
from torchdecode.base.errors import warn
from torchdecode.base.script import visible, without_punctuation
from torchdecode.language.choices import some_choices
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.files import PhoneIds
from torchdecode.language.lexicon.g2p import G2p, Guess
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.lm.mapped_ngram import read_mapped_ngram
from torchdecode.language.lm.ngram import NGram

GUESSES = 3  # For each word, at most.

_APOSTROPHES = str.maketrans("\u2018\u2019\u02bc`", "''''")
_JOINERS = re.compile(r"[-\u2010-\u2015/_\u2026,;:!?]+|\.\.+")
_MOST_VARIANTS = 16  # Of a compound, whose parts' alternates multiply.
_INITIALS = re.compile(r"[A-Z]{2,4}|[b-df-hj-np-tv-xz]{2,6}|[B-DF-HJ-NP-TV-XZ]{5,6}")
_LEAST_SHARED_PHONES = 0.75  # Of the letter-to-sound model's. With fewer, the acoustic model is not for English.


def pronounce(tokens: Sequence[str], pronouncer: Pronouncer) -> list[SpokenWord]:
    """A token that cannot be guessed either, such as a number, gets no ways."""
    look_up = functools.cache(functools.partial(_look_up, pronouncer=pronouncer))
    parts = {
        token: [token] if look_up(token) else [part for part in _JOINERS.split(token) if without_punctuation(part)]
        for token in tokens
    }
    missing = list({part: None for own in parts.values() for part in own if not look_up(part)})
    guesses = dict(zip(missing, guess(missing, pronouncer), strict=True))

    def spoken(token: str) -> SpokenWord:
        choices = list(some_choices([look_up(part) or guesses[part] for part in parts[token]], _MOST_VARIANTS))
        ways = (in_a_row(choice, pronouncer, spaced=spaced) for spaced in (False, True) for choice in choices)
        variants = tuple(dict.fromkeys(ways))
        return SpokenWord(token, variants, guessed=bool(variants) and any(part in guesses for part in parts[token]))

    return list(map(spoken, tokens))


def in_a_row(variants: Sequence[Variant], pronouncer: Pronouncer, *, spaced: bool = True) -> Variant:
    """spaced: as several words, and not as the parts of one."""
    first, *others = (variant.sounds for variant in variants)
    for sounds in others:
        first += pronouncer.units.between_words + sounds if spaced else sounds
    return Variant(first, sum(variant.score for variant in variants))


def guess(words: Sequence[str], pronouncer: Pronouncer) -> list[tuple[Variant, ...]]:
    """Ask the letter-to-sound model. What may be initials is also said letter by letter."""
    if not words or pronouncer.spells:
        return [()] * len(words)
    ids = PhoneIds(pronouncer.units.unit_names)
    model = G2p(_graphones(), lambda phone: ids[phone] is not None)
    variants = []
    if sum(ids[phone] is not None for phone in model.phones) < _LEAST_SHARED_PHONES * len(model.phones):
        return [()] * len(words)

    def variant(one: Guess) -> Variant:
        return Variant(pronouncer.units.sounds(tuple(ids[phone] or 0 for phone in one.phones)), one.score)

    bare = [without_punctuation(visible(word).translate(_APOSTROPHES), keep="'") for word in words]
    for word, guesses in zip(bare, model.guess(bare, GUESSES), strict=True):
        letters = [pronouncer.variants(f"{letter}.") for letter in word] if _INITIALS.fullmatch(word) else [()]
        initials = [Variant(functools.reduce(operator.add, (own[0].sounds for own in letters)))] if all(letters) else []
        variants.append(tuple(dict.fromkeys([*initials, *map(variant, guesses)])))
    return variants


def warn_of_guesses(source: object, words: Iterable[SpokenWord]) -> None:
    if guessed := list({word.text: None for word in words if word.guessed}):
        warn_of_words(f"{source}: not in the lexicon, so pronounced by a guess", guessed)


def warn_of_words(message: str, words: Sequence[str], most: int = 20) -> None:
    more = f" and {len(words) - most} more" if len(words) > most else ""
    warn(f"{message}: {' '.join(words[:most])}{more}")


@functools.cache
def _graphones() -> NGram:
    return read_mapped_ngram(checkpoint("letter-to-sound"))


def _look_up(token: str, pronouncer: Pronouncer) -> tuple[Variant, ...]:
    return next(filter(None, map(pronouncer.variants, _forms(token))), ())


def _forms(token: str) -> Iterator[str]:
    """Yield ever plainer spellings. Apostrophes and full stops go last, since words like 'em and a.m. own theirs."""
    token = visible(token).translate(_APOSTROPHES)
    bare = without_punctuation(token)
    # A full stop after a plain word ends a sentence: "a." is not the name of a letter there.
    yield without_punctuation(token, keep="'." if "." in bare else "'")
    yield bare
    yield token
    yield "".join(letter for letter in unicodedata.normalize("NFKD", bare) if not unicodedata.combining(letter))
