"""Train the letter-to-sound model on nine tenths of the default lexicon's words, and score it on the rest.

    python scripts/train_letter_to_sound.py -o checkpoints/letter-to-sound.safetensors

Expectation-maximisation gives each letter none, one or two of its word's phones, and the model is a Kneser-Ney n-gram
over those pairs.
"""

import argparse
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import kaldialign
import numpy as np
from numpy.typing import NDArray

from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.language.lexicon.files import read_own_lexicon
from torchdecode.language.lexicon.g2p import G2p, graphone, plain_letters
from torchdecode.language.lm.kneser_ney import Recipe, estimate
from torchdecode.language.lm.mapped_ngram import write_mapped_ngram

RECIPE = Recipe(order=6, cutoffs=(0, 0, 0, 0, 1, 1), vocabulary=None)
ROUNDS = 8
FIRST_CHANCES = (0.1, 1.0, 0.01)  # Of a letter having none, one and two phones.

Words = Mapping[str, Sequence[tuple[str, ...]]]
Floats = NDArray[np.float64]


def split_lexicon(tenth: int = 0) -> tuple[Words, Words]:
    """Return the words to train on, and those kept out. Settings were chosen on tenth 1."""
    names, entries = read_own_lexicon(locate(DEFAULT, "lexicon"))
    parts: list[dict[str, list[tuple[str, ...]]]] = [defaultdict(list), defaultdict(list)]
    for word, phones, _ in entries:
        parts[zlib.crc32(word.encode()) % 10 == tenth][word].append(tuple(names[phone] for phone in phones))
    return parts[0], parts[1]


class Lattices:
    """Every way to share out the phones, for entries with the same numbers of letters and of phones."""

    def __init__(self, entries: list[tuple[str, tuple[str, ...]]], names: list[str]) -> None:
        self.entries = entries
        base = len(names) + 1
        letters = np.array([list(word.encode()) for word, _ in entries]).T[..., None]
        phones = np.array([[0, 0, *(names.index(phone) + 1 for phone in own)] for _, own in entries])
        sounds = 0 * phones[:, 1:], phones[:, 1:], phones[:, 1:] + base * phones[:, :-1]
        # (letter, size, entry, phones so far): the graphone by which a letter with so many phones gets that far.
        self.graphones = np.stack([letters * base**2 + sound for sound in sounds], axis=1)

    def _arrivals(self, chances: Floats, combine: np.ufunc) -> Iterator[Floats]:
        reached = np.eye(1, self.graphones.shape[3]).repeat(len(self.entries), axis=0)
        for graphones in self.graphones:
            arrivals = np.stack([_shifted(reached, size) for size in range(3)]) * chances[graphones]
            reached = combine.reduce(arrivals)
            yield arrivals

    def expected_counts(self, chances: Floats) -> Floats:
        arrivals = np.stack(list(self._arrivals(chances, np.add)))
        rest = np.zeros(arrivals.shape[2:])
        rest[:, -1] = 1 / arrivals[-1, :, :, -1].sum(axis=0).clip(min=1e-300)
        for letter in reversed(range(len(arrivals))):
            arrivals[letter] *= rest
            rest = np.sum([_shifted(rest * chances[self.graphones[letter, size]], -size) for size in range(3)], axis=0)
        return np.bincount(self.graphones.ravel(), arrivals.ravel(), len(chances)).astype(float)

    def best_paths(self, chances: Floats) -> Iterator[str]:
        """Yield each entry's graphones, last first."""
        sizes = np.stack(list(self._arrivals(chances, np.maximum))).argmax(axis=1)
        for number, (word, phones) in enumerate(self.entries):
            end = len(phones)
            path = []
            for letter in reversed(range(len(word))):
                first = end - sizes[letter, number, end]
                path.append(graphone(word[letter], phones[first:end]))
                end = first
            if not end:
                yield " ".join(path)


def _shifted(values: Floats, by: int) -> Floats:
    return np.pad(values, ((0, 0), (2, 2)))[:, 2 - by : 2 - by + values.shape[1]]


def align(words: Words) -> list[str]:
    names = sorted({phone for ways in words.values() for way in ways for phone in way})
    groups = defaultdict(list)
    for word, ways in words.items():
        for way in ways:
            if (letters := plain_letters(word)) and len(way) <= 2 * len(letters):
                groups[len(letters), len(way)].append((letters, way))
    lattices = [Lattices(group, names) for group in groups.values()]
    base = len(names) + 1
    chances = np.tile(np.repeat(FIRST_CHANCES, [1, base - 1, base**2 - base]), 128)
    for _ in range(ROUNDS):
        counts = np.sum([one.expected_counts(chances) for one in lattices], axis=0)
        chances = counts / counts.sum()
    return [path for one in lattices for path in one.best_paths(chances)]


def error_rates(model: G2p, words: Words) -> tuple[float, float]:
    """Return the per cent of phones and of words that are wrong, by each word's nearest pronunciation."""
    errors = phones = wrong = 0
    for ways, guesses in zip(words.values(), model.guess(list(words), 1), strict=True):
        guess = guesses[0].phones if guesses else ()
        edits, length = min((kaldialign.edit_distance(way, guess)["total"], len(way)) for way in ways)
        errors = errors + edits
        phones = phones + length
        wrong = wrong + (edits > 0)
    return 100 * errors / phones, 100 * wrong / len(words)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, required=True)
    output = parser.parse_args().output
    training, kept_out = split_lexicon()
    write_mapped_ngram(output, ngram := estimate(align(training), RECIPE))
    phones, words = error_rates(G2p(ngram), kept_out)
    print(f"Of {len(kept_out)} words kept out, {phones:.2f}% of the phones and {words:.1f}% of the words are wrong")


if __name__ == "__main__":
    main()
