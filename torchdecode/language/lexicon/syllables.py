"""Splits pronunciations into syllables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

Phones = tuple[int, ...]

MOST_SYLLABLES = 30  # Any further vowels join the last one's coda.
_LEAST_SHARE = 2e-4  # Of the words must begin with an onset, or it only occurs in foreign names.


class Syllable(NamedTuple):
    onset: Phones
    nucleus: Phones  # One phone.
    coda: Phones


class Syllabifier:
    """A vowel takes as many of the consonants before it as can begin a word."""

    def __init__(self, phone_names: Sequence[str], pronunciations: Iterable[Phones]) -> None:
        self._vowels = {phone for phone, name in enumerate(phone_names) if name[0].upper() in "AEIOU"}
        onsets = Counter(phones[: self._nuclei(phones)[0]] for phones in pronunciations)
        self._onsets = {(), *(onset for onset, count in onsets.items() if count >= _LEAST_SHARE * onsets.total())}

    def split(self, phones: Phones) -> list[Syllable]:
        nuclei = self._nuclei(phones)
        starts = [0]
        for earlier, later in pairwise(nuclei):
            starts.append(next(start for start in range(earlier + 1, later + 1) if phones[start:later] in self._onsets))
        spans = zip(starts, nuclei, [*starts[1:], len(phones)], strict=True)
        return [Syllable(phones[start:at], phones[at : at + 1], phones[at + 1 : end]) for start, at, end in spans]

    def _nuclei(self, phones: Phones) -> list[int]:
        """In a word without a vowel, such as "hmm", the last consonant serves."""
        return [at for at, phone in enumerate(phones) if phone in self._vowels][:MOST_SYLLABLES] or [len(phones) - 1]
