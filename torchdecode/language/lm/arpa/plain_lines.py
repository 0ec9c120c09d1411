"""A kernel that reads the ordinary lines of n-grams. It stops at any other, and leaves that to its twin in `read`."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.language.lm.arrays import Order

Bytes = NDArray[np.uint8]

ROUNDING_ABOVE_ZERO = 1e-3  # Some toolkits round a certain event's log probability to just above 0.
LARGEST_BACKOFF = 1e3  # Anything above is damage.

TAB, LINE_FEED, SPACE, PLUS, MINUS, POINT, ZERO, NINE = b"\t\n +-.09"
_EXPONENTS = tuple(b"eE")
_MOST_DIGITS = 30
_POWERS_OF_TEN = 10.0 ** np.arange(_MOST_DIGITS + 1)
_FNV_PRIME = index(0x100000001B3)
_NO_WORD = -1
_SLOT = np.dtype([("word", "i4"), ("first", "u4")], align=True)


class WordTable(NamedTuple):
    text: Bytes  # Each word, and a line feed.
    slots: NDArray[np.void]  # By hash. At most half are in use, and their number is a power of two.

    @classmethod
    def of(cls, words: Collection[bytes]) -> "WordTable":
        text = np.frombuffer(b"\n".join([*words, b""]), np.uint8)
        table = cls(text, np.full(2 << len(words).bit_length(), _NO_WORD, np.int64).view(_SLOT))
        _fill(table)
        return table


@kernel
def read_plain_lines(text: Bytes, place: int, table: WordTable, ngrams: Order, row: int) -> tuple[int, int]:
    """Fill the n-grams from `row` on, with scores in base 10. Return the place and the row where it stopped.

    The text must end with a line feed.
    """
    while place < len(text) and row < len(ngrams.scores):
        following = _read_line(text, index(place), table, ngrams, row)
        if not following:
            break
        place = np.int64(following).item()
        row += 1
    return place, row


@step
def _read_line(text: Bytes, place: Any, table: WordTable, ngrams: Order, row: int) -> Any:
    """Return the start of the next line, or 0 if this one is not ordinary."""
    score, place = _read_number(text, _skip_spaces(text, place))
    for position in range(ngrams.words.shape[1]):
        first = _skip_spaces(text, place)
        slot, place = _find_slot(table, text, first)
        if table.slots[slot]["word"] == _NO_WORD:
            return index(0)
        ngrams.words[row, position] = table.slots[slot]["word"]
    backoff = 0.0
    place = _skip_spaces(text, place)
    if text[place] != LINE_FEED:
        backoff, place = _read_number(text, place)
        place = _skip_spaces(text, place)
    ngrams.scores[row] = score
    ngrams.backoffs[row] = backoff
    is_sound = text[place] == LINE_FEED and score <= ROUNDING_ABOVE_ZERO and backoff < LARGEST_BACKOFF
    return place + index(1) if is_sound else index(0)


@step
def _skip_spaces(text: Bytes, place: Any) -> Any:
    while text[place] == SPACE or text[place] == TAB:
        place += index(1)
    return place


@step
def _ends_field(byte: Any) -> Any:
    return (byte == SPACE) | (byte == TAB) | (byte == LINE_FEED)


@step
def _read_number(text: Bytes, place: Any) -> tuple[float, Any]:
    """Return a decimal number or NaN, and the place after it."""
    sign, first = _read_sign(text, place)
    digits, place = _read_digits(text, first, 0.0)
    count = place - first
    exponent = 0.0
    if text[place] == POINT:
        first = place + index(1)
        digits, place = _read_digits(text, first, digits)
        count += place - first
        exponent -= place - first
    if text[place] in _EXPONENTS:
        own_sign, first = _read_sign(text, place + index(1))
        power, place = _read_digits(text, first, 0.0)
        exponent += own_sign * power if place > first else np.nan
    if not (count and -_MOST_DIGITS <= exponent <= 0 and _ends_field(text[place])):
        return np.nan, place
    return sign * digits / _POWERS_OF_TEN[int(-exponent)], place


@step
def _read_sign(text: Bytes, place: Any) -> tuple[float, Any]:
    return -1.0 if text[place] == MINUS else 1.0, place + index(text[place] == MINUS or text[place] == PLUS)


@step
def _read_digits(text: Bytes, place: Any, value: float) -> tuple[float, Any]:
    while ZERO <= text[place] <= NINE:
        value = 10 * value + (text[place] - ZERO)
        place += index(1)
    return value, place


@step
def _find_slot(table: WordTable, text: Bytes, first: Any) -> tuple[Any, Any]:
    """Return the slot of the word that begins here, or else a free one, and the place after the word."""
    end = first
    code = index(0)
    while not _ends_field(text[end]):
        code = (code ^ index(text[end])) * _FNV_PRIME
        end += index(1)
    place = code ^ code >> index(32)
    while True:
        place &= index(len(table.slots) - 1)
        slot = table.slots[place]
        if slot["word"] == _NO_WORD or _is_same_word(table.text, index(slot["first"]), text, first, end):
            return place, end
        place += index(1)


@step
def _is_same_word(known: Bytes, known_place: Any, text: Bytes, place: Any, end: Any) -> Any:
    while place < end and known[known_place] == text[place]:
        place += index(1)
        known_place += index(1)
    return place == end and known[known_place] == LINE_FEED


@kernel
def _fill(table: WordTable) -> None:
    first = index(0)
    word = 0
    while first < len(table.text):
        slot, end = _find_slot(table, table.text, first)
        table.slots[slot]["word"] = word
        table.slots[slot]["first"] = first
        first = end + index(1)
        word += 1
