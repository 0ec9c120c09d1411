"""The ways to say one word, by its spelling or by a lexicon, which is read through the cache."""

from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from torchdecode.acoustic.hmm.stored import read_lexicon_arrays
from torchdecode.acoustic.units import Units
from torchdecode.base.errors import FileError, warn
from torchdecode.base.script import fold
from torchdecode.base.storage.arrays import Arrays, damage_reported, is_safetensors, pack_strings, unpack_strings
from torchdecode.base.storage.cache import NETWORK_CODE, cached, digest, file_digest, source_digest
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation, Variant
from torchdecode.language.lexicon.files import read_lexicon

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
        return () if are_phones else tuple(map(Variant, self.units.spellings(word)))


def load_pronouncer(units: Units, path: Path | None) -> Pronouncer:
    if path is None:
        return Pronouncer(units, None)
    names = units.unit_names
    key = digest(repr(names), file_digest(path), source_digest(*NETWORK_CODE))
    arrays = dict(cached(f"lexicon-{key}", f"reading {path.name}", partial(_read, path, units)))
    for warning in unpack_strings(arrays.pop("warnings")):
        warn(f"{path}: {warning}")
    return Pronouncer(units, Lexicon(arrays))


def _read(path: Path, units: Units) -> Arrays:
    """The warning is cached too, so that every use gives it."""
    skipped: list[FileError] = []
    if is_safetensors(path):
        entries = read_checkpoint_lexicon(path, units.unit_names)
    else:
        entries = read_lexicon(path, units.unit_names, units.UNIT, skipped)
    count = f"{len(skipped)} of its {len(skipped) + len(entries)} entries cannot be used"
    notes = [f"{count}; in line {first.line}, {first.cause}" for first in skipped[:1]]
    return {**Lexicon.of(entries).arrays, "warnings": pack_strings(notes)}


def read_checkpoint_lexicon(path: Path, phones: Sequence[str]) -> list[Pronunciation]:
    own_phones, arrays = read_lexicon_arrays(path)
    if own_phones != list(phones):
        raise FileError(path, "its lexicon is in other phones than the acoustic model's")
    with damage_reported(path):
        if not arrays:
            raise FileError(path, "it holds no lexicon, since it uses that of en-us")
        entries = list(Lexicon(arrays))
        if not all(entry.phones and 0 <= min(entry.phones) <= max(entry.phones) < len(phones) for entry in entries):
            raise ValueError("its lexicon cannot be right")
    return entries
