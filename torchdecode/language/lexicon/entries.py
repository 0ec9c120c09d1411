"""Pronunciations, and how they meet a language model's words."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchdecode.base.script import fold
from torchdecode.base.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.language.lm.ngram import MARKERS


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[int, ...]
    score: float = 0.0  # ln P(phones | word)


class Variant(NamedTuple):
    sounds: Any  # A tuple of phones or tokens, or a spelling for CTC.
    score: float = 0.0  # ln P(sounds | word)


class Lexicon:
    """Pronunciations as flat arrays, sorted by folded word, so that a stored one opens at once."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays

    @classmethod
    def of(cls, pronunciations: Iterable[Pronunciation]) -> "Lexicon":
        entries = sorted(pronunciations, key=lambda entry: fold(entry.word))
        return cls(
            {
                "words": pack_strings([entry.word for entry in entries]),
                "first_phone": np.cumsum([0, *(len(entry.phones) for entry in entries)], dtype=np.int64),
                "phones": np.array([phone for entry in entries for phone in entry.phones], np.int32),
                "scores": np.array([entry.score for entry in entries], np.float64),
            }
        )

    def __iter__(self) -> Iterator[Pronunciation]:
        phones = self.arrays["phones"].tolist()
        spans = itertools.pairwise(self.arrays["first_phone"].tolist())
        for word, (first, end), score in zip(self._words, spans, self.arrays["scores"].tolist(), strict=True):
            yield Pronunciation(word, tuple(phones[first:end]), score)

    def look_up(self, word: str) -> list[Pronunciation]:
        """Return a word's pronunciations in every letter case."""
        first = bisect.bisect_left(self._words, fold(word), key=fold)
        return list(map(self._entry, range(first, bisect.bisect_right(self._words, fold(word), first, key=fold))))

    def sample(self, count: int) -> list[Pronunciation]:
        """Return about `count` entries, evenly spread."""
        return list(map(self._entry, range(0, len(self._words), max(len(self._words) // count, 1))))

    def _entry(self, number: int) -> Pronunciation:
        phones = self.arrays["phones"][slice(*self.arrays["first_phone"][number : number + 2])]
        return Pronunciation(self._words[number], tuple(phones.tolist()), float(self.arrays["scores"][number]))

    @cached_property
    def _words(self) -> list[str]:
        return unpack_strings(self.arrays["words"])


def match_words(lexicon: Iterable[Pronunciation], words: Sequence[str]) -> list[list[Variant]]:
    """Return each word's distinct pronunciations, from another letter case if its own has none. Markers get none."""
    exact = defaultdict(list)
    folded = defaultdict(list)
    for entry in lexicon:
        exact[entry.word].append(entry)
        folded[fold(entry.word)].append(entry)
    matches = []
    for word in words:
        entries = [] if word in MARKERS else exact.get(word) or folded.get(fold(word), [])
        likeliest = {entry.phones: entry for entry in sorted(entries, key=lambda entry: entry.score)}
        matches.append([Variant(entry.phones, entry.score) for entry in likeliest.values()])
    return matches
