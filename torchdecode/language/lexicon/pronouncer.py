"""The ways to say one word, by a lexicon or by its spelling."""

from functools import cached_property
from typing import NamedTuple

from torchdecode.acoustic.units import Units
from torchdecode.base.script import fold
from torchdecode.language.lexicon.entries import Lexicon, Variant

_SAMPLE_SIZE = 100  # Entries that are read to tell letters from phones.


class SpokenWord(NamedTuple):
    text: str
    variants: tuple[Variant, ...]
    guessed: bool = False
    is_optional: bool = False  # Whether it may go unsaid in any text.
    may_differ: bool = False  # Whether it may also be said in some other way.


class Pronouncer:
    def __init__(self, units: Units, lexicon: Lexicon | None) -> None:
        self.units = units
        self.lexicon = lexicon

    @cached_property
    def spells(self) -> bool:
        """Whether the units are letters or word pieces. If most entries do not read as words, they are phones."""
        if not self.units.CAN_SPELL or self.lexicon is None:
            return self.units.CAN_SPELL
        sample = self.lexicon.sample(_SAMPLE_SIZE)
        readable = [entry for entry in sample if fold(self.units.written(entry.phones)) == fold(entry.word)]
        return 2 * len(readable) > len(sample)

    def any_word(self) -> str:
        """Return one that can be said."""
        letters = (name.strip("▁Ġ#") for name in self.units.unit_names)
        return next(iter(self.lexicon)).word if self.lexicon else next(filter(str.isalpha, letters))

    def variants(self, word: str) -> tuple[Variant, ...]:
        """Look a word up in any letter case, or else spell it. Return nothing if neither can be done."""
        entries = sorted(self.lexicon.look_up(word), key=lambda entry: entry.score) if self.lexicon else []
        if likeliest := {self.units.sounds(entry.phones): entry.score for entry in entries}:
            return tuple(Variant(sounds, score) for sounds, score in likeliest.items() if sounds)
        are_phones = self.units.CAN_SPELL and not self.spells  # Only its lexicon shows that of a CTC model's tokens.
        spelling = None if are_phones else self.units.spell(word)
        return (Variant(spelling),) if spelling else ()
