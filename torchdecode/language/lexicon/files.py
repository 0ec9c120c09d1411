"""Pronunciation lexicons: CMUdict, Sphinx dictionaries, and Kaldi's lexicon.txt and lexiconp.txt."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import read_lines
from torchdecode.language.lexicon.entries import Pronunciation

_ALTERNATE = re.compile(r"(?<=.)\([^()]+\)$")
_STRESS_AND_POSITION = re.compile(r"[012]?(_[BEIS])?$", re.IGNORECASE)
_POSITION = re.compile(r"(?<=.)_[BEIS]$")
_PROBABILITY = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def read_lexicon(
    path: Path, phones: Sequence[str], kind: str = "phone", skipped: list[FileError] | None = None
) -> list[Pronunciation]:
    """Read one pronunciation per line. `phones` are the acoustic model's, in the order of their ids.

    kind: what to call one of them in a message.
    skipped: collects the entries with a phone that the model lacks. Without it, or if they are half, that is an error.
    """
    phone_ids = PhoneIds(phones)
    lexicon = []
    foreign = []
    for number, line in read_lines(path):
        word, *fields = line.split()
        if _is_comment(word, fields, phone_ids):
            continue
        fields = _before_comment(fields, phone_ids)

        # Kaldi's lexiconp.txt has a probability before the phones.
        score = 0.0
        if fields and phone_ids[fields[0]] is None and _PROBABILITY.fullmatch(fields[0]):
            probability = float(fields.pop(0))
            if not 0 < probability <= 1:
                raise FileError(path, f"the probability of {word!r} is {probability:g}, not in (0, 1]", number)
            score = math.log(probability)

        if not fields:
            raise FileError(path, f"the word {word[:60]!r} has no {kind}s", number)
        ids = tuple(phone for phone in map(phone_ids.__getitem__, fields) if phone is not None)
        if len(ids) < len(fields):
            unknown = next(field for field in fields if phone_ids[field] is None)
            foreign.append(
                FileError(path, f"{word!r} has the {kind} {unknown!r}, which the acoustic model lacks", number)
            )
        else:
            lexicon.append(Pronunciation(_ALTERNATE.sub("", word), ids, score))
    if foreign and (skipped is None or len(foreign) >= len(lexicon)):
        raise foreign[0]
    if skipped is not None:
        skipped += foreign
    if not lexicon:
        raise FileError(path, "the lexicon is empty")
    return lexicon


def read_own_lexicon(path: Path, also: Sequence[str] = ()) -> tuple[list[str], list[Pronunciation]]:
    """Read a lexicon that has no acoustic model yet. Return its phones and `also` those, sorted, and its entries."""
    phones: set[str] = set()
    nothing = PhoneIds([])
    for _, line in read_lines(path):
        word, *fields = line.split()
        if not _is_comment(word, fields, nothing):
            fields = _before_comment(fields, nothing)
            phones.update(fields[1:] if len(fields) > 1 and _PROBABILITY.fullmatch(fields[0]) else fields)
    bare = {_POSITION.sub("", phone) for phone in phones}
    phones = {phone for phone in bare if phone.upper() not in also} | set(also)
    return sorted(phones), read_lexicon(path, sorted(phones))


class PhoneIds(dict[str, int | None]):
    """Finds a phone as written, or else in another case, without a stress digit or Kaldi position, or as +NOISE+."""

    def __init__(self, phones: Sequence[str]) -> None:
        super().__init__((phone, index) for index, phone in enumerate(phones))
        self._phones = list(phones)

    def __missing__(self, name: str) -> int | None:
        bare = _STRESS_AND_POSITION.sub("", name, count=1)
        if known := [one for one in (_POSITION.sub("", name), bare) if one in self._phones]:
            self[name] = self._phones.index(known[0])
        else:
            folded = [phone.strip("+").casefold() for phone in self._phones]
            spellings = (spelling.strip("+").casefold() for spelling in (name, bare))
            self[name] = next((folded.index(spelling) for spelling in spellings if folded.count(spelling) == 1), None)
        return self[name]


def _is_comment(word: str, fields: list[str], phone_ids: PhoneIds) -> bool:
    """`#` and `;` also start real entries, such as CMUdict's #HASH-MARK: those are followed by phones alone."""
    if word.startswith((";;", "##", "//")):
        return True
    return word[0] in "#;" and not (fields and all(phone_ids[field] is not None for field in fields))


def _before_comment(fields: list[str], phone_ids: PhoneIds) -> list[str]:
    for index, field in enumerate(fields):
        if field[0] in "#;" and phone_ids[field] is None:
            return fields[:index]
    return fields
