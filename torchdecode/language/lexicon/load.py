"""From a lexicon file or a checkpoint to a pronouncer, through the cache."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torchdecode.acoustic.hmm.stored import read_lexicon_arrays
from torchdecode.acoustic.units import Units
from torchdecode.base.errors import FileError, warn
from torchdecode.base.storage.arrays import Arrays, damage_reported, is_safetensors, pack_strings, unpack_strings
from torchdecode.base.storage.cache import NETWORK_CODE, cached, digest, file_digest, source_digest
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation
from torchdecode.language.lexicon.files import read_lexicon
from torchdecode.language.lexicon.pronouncer import Pronouncer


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
