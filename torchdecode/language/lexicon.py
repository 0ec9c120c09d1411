"""Pronunciations, and how they meet a language model's words."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchdecode.language.ngram import MARKERS
from torchdecode.language.spelling import fold


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[int, ...]
    score: float = 0.0  # ln P(phones | word)


def match_words(lexicon: Iterable[Pronunciation], words: Sequence[str]) -> list[list[Pronunciation]]:
    """Return each word's distinct pronunciations, from another letter case if its own has none. Markers get none."""
    exact, folded = defaultdict(list), defaultdict(list)
    for entry in lexicon:
        exact[entry.word].append(entry)
        folded[fold(entry.word)].append(entry)
    matches = []
    for word in words:
        entries = [] if word in MARKERS else exact.get(word) or folded.get(fold(word), [])
        likeliest = {entry.phones: entry for entry in sorted(entries, key=lambda entry: entry.score)}
        matches.append(list(likeliest.values()))
    return matches
