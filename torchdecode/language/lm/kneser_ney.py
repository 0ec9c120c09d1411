"""Interpolated modified Kneser-Ney, after Chen and Goodman, "An Empirical Study of Smoothing Techniques"."""

import itertools
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import ArgumentError
from torchdecode.language.lm.assembly import assemble
from torchdecode.language.lm.ngram import MARKERS, NATS_PER_LOG10, NGram, Order

_START, _END, _UNKNOWN = range(len(MARKERS))
_FALLBACK_DISCOUNTS = np.array([0, 0.5, 1, 1.5])  # By count, for a text too small to estimate them from.
_NEVER = -99 * NATS_PER_LOG10  # What ARPA files give <s>.

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Recipe:
    order: int
    cutoffs: tuple[int, ...]
    vocabulary: int | None

    def __post_init__(self) -> None:
        for name, value in (("order", self.order), ("vocabulary", 1 if self.vocabulary is None else self.vocabulary)):
            if not (isinstance(value, Integral) and value >= 1):
                raise ArgumentError(f"{name} must be a positive whole number, got {value!r}")
        cutoffs = list(self.cutoffs)
        if not (1 <= len(cutoffs) <= self.order and all(isinstance(one, Integral) and one >= 0 for one in cutoffs)):
            raise ArgumentError(f"cutoffs must be 1 to {self.order} counts, one for each order, got {cutoffs}")
        if cutoffs != sorted(cutoffs):
            raise ArgumentError(f"cutoffs must not fall, since an n-gram needs its shorter parts; got {cutoffs}")


class _Counts(NamedTuple):
    """The distinct n-grams of one length. `prefix` and `suffix` are rows among those one word shorter."""

    words: NDArray[np.int32]  # (n-gram, position)
    counts: Ints
    prefix: Ints
    suffix: Ints


def estimate(sentences: Iterable[str], recipe: Recipe) -> NGram:
    """A word at or below the first cutoff becomes <unk>. A longer n-gram that is cut gives its mass to backing off."""
    words, text = _limit_vocabulary(*_number_words(sentences), recipe)
    levels = _count(text, len(words), recipe.order)
    orders: list[Order] = []
    shorter = np.full(1, 1 / (len(words) - 1))
    was_kept = np.ones(1, bool)
    for length, (level, longer) in enumerate(itertools.zip_longest(levels, levels[1:])):
        counts = _adjusted_counts(level, longer)
        kept = (level.counts > recipe.cutoffs[min(length, len(recipe.cutoffs) - 1)]) | (length == 0)
        own = (counts - _discounts(counts)[counts.clip(max=3)]) * kept
        totals = np.bincount(level.prefix, counts, len(shorter)).clip(min=1)
        left_over = 1 - np.bincount(level.prefix, own, len(shorter)) / totals
        shorter = own / totals[level.prefix] + left_over[level.prefix] * shorter[level.suffix]
        if orders:
            orders[-1].backoffs[:] = np.log(left_over[was_kept])
        orders.append(Order(level.words[kept], np.log(shorter[kept], dtype=np.float32), np.zeros(kept.sum(), "f4")))
        was_kept = kept
    orders[0].scores[_START] = _NEVER
    return assemble(words, orders)


def _number_words(sentences: Iterable[str]) -> tuple[list[str], Ints]:
    """Return the words, and the whole text as their numbers, with each sentence between its markers."""
    ids: dict[str, int] = defaultdict(itertools.count().__next__)
    text = array("q")
    for marker in MARKERS:
        _ = ids[marker]  # They get the first numbers.
    for sentence in sentences:
        words = unicodedata.normalize("NFC", sentence).split()
        if "<" in sentence:
            words = [word.lower() if word.lower() in MARKERS else word for word in words]
            words = [word for word in words if word not in MARKERS[:_UNKNOWN]]
        if words:
            text.extend([_START, *map(ids.__getitem__, words), _END])
    if not text:
        raise ArgumentError("the text holds no words")
    return list(ids), np.frombuffer(text, np.int64)


def _limit_vocabulary(words: list[str], text: Ints, recipe: Recipe) -> tuple[list[str], Ints]:
    counts = np.bincount(text, minlength=len(words))[len(MARKERS) :]
    commonest = (-counts).argsort(kind="stable")[: recipe.vocabulary]
    kept = [*range(len(MARKERS)), *(commonest[counts[commonest] > recipe.cutoffs[0]] + len(MARKERS)).tolist()]
    if len(kept) == len(MARKERS):
        raise ArgumentError(f"no word of the text has a count above {recipe.cutoffs[0]}")
    numbers = np.full(len(words), _UNKNOWN)
    numbers[kept] = np.arange(len(kept))
    return [words[word] for word in kept], numbers[text]


def _count(text: Ints, vocabulary: int, order: int) -> list[_Counts]:
    nothing = np.zeros(vocabulary, np.int64)
    unigrams = np.arange(vocabulary, dtype=np.int32)[:, None]
    levels = [_Counts(unigrams, np.bincount(text, minlength=vocabulary), nothing, nothing)]
    lasts = np.arange(len(text))  # The places in the text where an n-gram of the latest length ends,
    rows = text.copy()  # and its row there.
    while len(levels) < order:
        lasts = lasts[text[lasts] != _END] + 1
        if not len(lasts):
            break
        keys = rows[lasts - 1] * vocabulary + text[lasts]
        keys, firsts, found, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        prefix, last_word = np.divmod(keys, vocabulary)
        words = np.column_stack([levels[-1].words[prefix], last_word.astype(np.int32)])
        levels.append(_Counts(words, counts, prefix, rows[lasts[firsts]]))
        rows[lasts] = found
    return levels


def _adjusted_counts(level: _Counts, longer: _Counts | None) -> Ints:
    """Below the top order, count the distinct words that come before an n-gram. None can come before <s>."""
    counts = level.counts
    if longer:
        counts = np.where(level.words[:, 0] == _START, counts, np.bincount(longer.suffix, minlength=len(counts)))
    return np.where(level.words[:, -1] == _START, 0, counts)


def _discounts(counts: Ints) -> NDArray[np.float64]:
    """Return what is taken from a count of 0, 1, 2, and 3 or more."""
    counts_of_counts = np.bincount(counts.clip(max=5), minlength=6)[1:5]
    if not counts_of_counts.all():
        return _FALLBACK_DISCOUNTS
    once, twice, _, _ = counts_of_counts
    sizes = np.arange(1, 4)
    discounts = sizes - (sizes + 1) * once / (once + 2 * twice) * counts_of_counts[1:] / counts_of_counts[:-1]
    return np.append(0, discounts) if (discounts > 0).all() else _FALLBACK_DISCOUNTS
