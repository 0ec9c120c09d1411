"""Grapheme-to-phoneme (G2P) conversion: guesses how words sound, by a joint-sequence model after Bisani and Ney.

That is an n-gram over graphones: a letter with the phones that it stands for, written "x:K:S", or "e:" if it is
silent. It reads words from their ends, since in English the ending decides more of the rest.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchdecode.language.lm.ngram import MARKERS, SENTENCE_END, NGram

_BEAM = 12  # Hypotheses for each word.
_WORDS_AT_ONCE = 1000  # To bound the memory.
_FURTHEST_BEHIND = 2.5  # For a guess, against the best.
_PLAIN_LETTERS = str.maketrans({"ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "\u2019": "'", "_": "-"})
_READABLE = re.compile(r"(?=.*[a-z])[a-z'.-]{1,64}")


class Guess(NamedTuple):
    phones: tuple[str, ...]
    score: float  # Against the word's best guess.


def plain_letters(word: str) -> str:
    """Return the letters that the model reads, or nothing if the word has digits, signs or another alphabet."""
    letters = unicodedata.normalize("NFKD", word.lower()).translate(_PLAIN_LETTERS)
    letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return letters if _READABLE.fullmatch(letters) else ""


def graphone(letter: str, phones: Sequence[str]) -> str:
    return f"{letter}:{':'.join(phones)}"


class G2p:
    def __init__(self, ngram: NGram, has_phone: Callable[[str], bool] = bool) -> None:
        """has_phone: whether a guess may use it."""
        self._ngram = ngram
        self._end = ngram.word_ids[SENTENCE_END]
        self._phones = [tuple(filter(None, name.split(":")[1:])) for name in ngram.words]
        self.phones = {phone for phones in self._phones for phone in phones}
        self._readings = np.zeros((128, len(ngram.words)), bool)  # (letter, graphone)
        for number, (name, phones) in enumerate(zip(ngram.words, self._phones, strict=True)):
            self._readings[ord(name[0]), number] = name not in MARKERS and all(map(has_phone, phones))

    def guess(self, words: Sequence[str], count: int) -> list[list[Guess]]:
        """Return up to `count` guesses for each word, best first."""
        spellings = list(map(plain_letters, words))
        guesses: dict[str, list[Guess]] = {}
        readable = sorted(set(spellings) - {""})
        for first in range(0, len(readable), _WORDS_AT_ONCE):
            group = readable[first : first + _WORDS_AT_ONCE]
            guesses.update(zip(group, self._search(group), strict=True))
        return [guesses.get(spelling, [])[:count] for spelling in spellings]

    def _search(self, spellings: list[str]) -> list[list[Guess]]:
        """Run a beam search for all the words at once. Each row of the arrays is a hypothesis."""
        width = max(map(len, spellings)) + 1
        letters = np.array([list(spelling[::-1].encode().ljust(width, b"\0")) for spelling in spellings])
        readings = self._readings.copy()
        readings[0, self._end] = True

        owners = np.arange(len(spellings))
        scores = np.zeros(len(spellings))
        states = np.full(len(spellings), self._ngram.start())
        paths = np.zeros((len(spellings), 0), np.int64)
        found: list[dict[tuple[str, ...], float]] = [{} for _ in spellings]
        for position in range(width):
            sources, graphones = readings[letters[owners, position]].nonzero()
            gains, states = self._ngram.score_many(states[sources], graphones)
            owners = owners[sources]
            scores = scores[sources] + gains

            # Keep each word's best. The rows are sorted by word, so a row's place among its word's is its rank.
            order = np.lexsort((-scores, owners))
            kept = order[np.arange(len(order)) - owners.searchsorted(owners) < _BEAM]
            paths = np.column_stack([graphones[kept], paths[sources[kept]]])

            # Graphones that give the same phones are one guess.
            ended = graphones[kept] == self._end
            for row, path in zip(kept[ended], paths[ended].tolist(), strict=True):
                if phones := tuple(phone for number in path for phone in self._phones[number]):
                    found[owners[row]][phones] = np.logaddexp(found[owners[row]].get(phones, -np.inf), scores[row])
            going_on = kept[~ended]
            owners, scores, states = (column[going_on] for column in (owners, scores, states))
            paths = paths[~ended]
        return list(map(_ranked, found))


def _ranked(scores: dict[tuple[str, ...], float]) -> list[Guess]:
    best = max(scores.values(), default=0.0)
    guesses = (Guess(phones, float(score - best)) for phones, score in scores.items())
    return sorted((one for one in guesses if one.score >= -_FURTHEST_BEHIND), key=lambda one: -one.score)
