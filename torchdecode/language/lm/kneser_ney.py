"""Interpolated modified Kneser-Ney, after Chen and Goodman, "An Empirical Study of Smoothing Techniques"."""

import itertools
import tempfile
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import ArgumentError
from torchdecode.base.progress import Progress
from torchdecode.language.lm.assembly import Assembler
from torchdecode.language.lm.ngram import MARKERS, NATS_PER_LOG10, NGram

_START, _END, _UNKNOWN = range(len(MARKERS))
_FALLBACK_DISCOUNTS = np.array([0, 0.5, 1, 1.5])  # By count, for a text too small to estimate them from.
_NEVER = -99 * NATS_PER_LOG10  # What ARPA files give <s>.
_WORDS_AT_ONCE = 1 << 21  # Of the text. Only so many are in memory; the rest are in temporary files.
_MOST_SCANS = 50  # Of the text, for each order. A very long one is sorted in larger parts.

Ints = NDArray[np.int32]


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

    prefix: Ints
    word: Ints
    suffix: Ints
    counts: NDArray[np.uint32]
    begins_sentence: NDArray[np.bool_]


def estimate(sentences: Iterable[str], recipe: Recipe) -> NGram:
    """A word at or below the first cutoff becomes <unk>. A longer n-gram that is cut gives its mass to backing off."""
    words, text = _number_words(sentences)
    words = _limit_vocabulary(words, text, recipe)
    assembler = Assembler()
    shorter = np.full(1, 1 / (len(words) - 1), np.float32)
    was_kept = np.ones(1, bool)
    backoffs = np.zeros(1, np.float32)
    levels = itertools.chain(_count(text, len(words), recipe.order), [None])
    for length, (level, longer) in enumerate(itertools.pairwise(levels)):
        assert level
        kept = (level.counts > recipe.cutoffs[min(length, len(recipe.cutoffs) - 1)]) | (length == 0)
        shorter, left_over = _smooth(level, _adjusted_counts(level, longer), kept, shorter)
        backoffs[:] = np.log(left_over[was_kept])  # Those of the level before, which the assembler holds.
        scores = np.log(shorter[kept])
        if length == 0:
            scores[_START] = _NEVER
        backoffs = np.zeros(len(scores), np.float32)
        histories = (was_kept.cumsum(dtype=np.int32) - 1)[level.prefix[kept]]
        assembler.add_sorted(histories, level.word[kept], scores, backoffs)
        was_kept = kept
    return assembler.finish(words)


def _smooth(
    level: _Counts, counts: NDArray[np.uint32], kept: NDArray[np.bool_], shorter: NDArray[np.float32]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return each n-gram's probability, and the share that each history leaves to the shorter ones."""
    own = (counts - _discounts(counts)[counts.clip(max=3)]) * kept
    totals = np.bincount(level.prefix, counts, len(shorter)).clip(min=1)
    left_over = (1 - np.bincount(level.prefix, own, len(shorter)) / totals).astype(np.float32)
    own /= totals[level.prefix]
    return own.astype(np.float32) + left_over[level.prefix] * shorter[level.suffix], left_over


def _number_words(sentences: Iterable[str]) -> tuple[list[str], Ints]:
    """Return the words, and the whole text as their numbers, with each sentence between its markers."""
    ids: dict[str, int] = defaultdict(itertools.count().__next__)
    for marker in MARKERS:
        _ = ids[marker]  # They get the first numbers.
    text = array("i")
    with tempfile.TemporaryFile() as file:
        for sentence in sentences:
            words = unicodedata.normalize("NFC", sentence).split()
            if "<" in sentence:
                words = [word.lower() if word.lower() in MARKERS else word for word in words]
                words = [word for word in words if word not in MARKERS[:_UNKNOWN]]
            if words:
                text.extend([_START, *map(ids.__getitem__, words), _END])
            if len(text) > _WORDS_AT_ONCE:
                file.write(text)
                del text[:]
        file.write(text)
        if not file.tell():
            raise ArgumentError("the text holds no words")
        file.flush()
        return list(ids), np.memmap(file, np.int32, "r+")


def _limit_vocabulary(words: list[str], text: Ints, recipe: Recipe) -> list[str]:
    """Return the words that are kept, commonest first, and give the text their numbers."""
    counts = _count_words(text, len(words))[len(MARKERS) :]
    commonest = (-counts).argsort(kind="stable")[: recipe.vocabulary]
    kept = [*range(len(MARKERS)), *(commonest[counts[commonest] > recipe.cutoffs[0]] + len(MARKERS)).tolist()]
    if len(kept) == len(MARKERS):
        raise ArgumentError(f"no word of the text has a count above {recipe.cutoffs[0]}")
    numbers = np.full(len(words), _UNKNOWN, np.int32)
    numbers[kept] = np.arange(len(kept))
    for part in _parts(len(text)):
        text[part] = numbers[text[part]]
    return [words[word] for word in kept]


def _count_words(text: Ints, vocabulary: int) -> NDArray[np.int64]:
    return np.asarray(sum(np.bincount(text[part], minlength=vocabulary) for part in _parts(len(text))))


def _parts(size: int) -> Iterator[slice]:
    return (slice(first, min(first + _WORDS_AT_ONCE, size)) for first in range(0, size, _WORDS_AT_ONCE))


def _count(text: Ints, vocabulary: int, order: int) -> Iterator[_Counts]:
    nothing = np.zeros(vocabulary, np.int32)
    words = np.arange(vocabulary, dtype=np.int32)
    level = _Counts(nothing, words, nothing, _count_words(text, vocabulary).astype(np.uint32), words == _START)
    rows = text  # Of the n-gram of the latest length that ends at each place, or -1 near the start of a sentence.
    yield level
    for length in range(2, order + 1):
        with tempfile.TemporaryFile() as file:
            longer_rows = np.memmap(file, np.int32, "w+", shape=len(text))
        longer_rows[:] = -1
        progress = Progress(f"counting {length}-grams")
        parts: list[_Counts] = []
        count = 0
        for first, end in _ranges(level.counts, max(_WORDS_AT_ONCE, len(text) // _MOST_SCANS)):
            lasts = _places_after(text, rows, first, end)
            keys = rows[lasts - 1].astype(np.int64) << 32 | text[lasts]
            keys, examples, found, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
            longer_rows[lasts] = found + count
            count += len(keys)
            prefix = (keys >> 32).astype(np.int32)
            suffix = np.asarray(rows[lasts[examples]])
            parts.append(
                _Counts(prefix, keys.astype(np.int32), suffix, counts.astype(np.uint32), level.begins_sentence[prefix])
            )
            progress.reach(end / len(level.word))
        level = _Counts._make(map(np.concatenate, zip(*parts, strict=True)))
        del parts
        if not len(level.word):
            return
        rows = longer_rows
        yield level


def _ranges(counts: NDArray[np.uint32], total: int) -> Iterator[tuple[int, int]]:
    """Divide rows into runs whose counts add up to about a total."""
    sums = counts.cumsum(dtype=np.int64)
    cuts = sums.searchsorted(np.arange(total, sums[-1], total))
    return itertools.pairwise(np.unique([0, *cuts, len(counts)]).tolist())


def _places_after(text: Ints, rows: Ints, first: int, end: int) -> NDArray[np.int64]:
    """Return the places of the words that follow these rows' n-grams, within a sentence."""
    is_wanted = (
        (part.start, (rows[part] >= first) & (rows[part] < end) & (text[part] != _END)) for part in _parts(len(text))
    )
    return np.concatenate([start + 1 + np.flatnonzero(own) for start, own in is_wanted])


def _adjusted_counts(level: _Counts, longer: _Counts | None) -> NDArray[np.uint32]:
    """Below the top order, count the distinct words that come before an n-gram. None can come before <s>."""
    counts = level.counts
    if longer:
        before = np.bincount(longer.suffix, minlength=len(counts)).astype(np.uint32)
        counts = np.where(level.begins_sentence, counts, before)
    return np.where(level.word == _START, 0, counts)


def _discounts(counts: NDArray[np.uint32]) -> NDArray[np.float64]:
    """Return what is taken from a count of 0, 1, 2, and 3 or more."""
    counts_of_counts = np.bincount(counts.clip(max=5), minlength=6)[1:5]
    if not counts_of_counts.all():
        return _FALLBACK_DISCOUNTS
    once, twice, _, _ = counts_of_counts
    sizes = np.arange(1, 4)
    discounts = sizes - (sizes + 1) * once / (once + 2 * twice) * counts_of_counts[1:] / counts_of_counts[:-1]
    return np.append(0, discounts) if (discounts > 0).all() else _FALLBACK_DISCOUNTS
