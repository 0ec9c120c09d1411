"""How text is put together: from pieces that may hold parts of a character, and from words with or without spaces."""

import re
from collections.abc import Sequence

# Thai, Lao, Tibetan, Myanmar, Khmer, and the Han characters with kana, Bopomofo and their punctuation.
_UNSPACED = re.compile(
    "[\u0e00-\u109f\u1780-\u17ff\u2e80-\u2fdf\u3001-\u312f\u31a0-\u31ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f"
    "\U00020000-\U0003ffff]"
)
# A byte that is no character alone stands for itself from here on, in a plane for private use.
_FIRST_RAW = 0x10FF00
_HIGH_BYTES = range(0x80, 0x100)
_FROM_ESCAPES = {0xDC00 + byte: _FIRST_RAW + byte for byte in _HIGH_BYTES}
_TO_ESCAPES = {raw: escape for escape, raw in _FROM_ESCAPES.items()}
_FIRST_LEAD_BYTE = 0xC0
_HAN_LEAD_BYTES = range(0xE3, 0xEA)


class Unspaced(str):
    """A word that follows the last one without a space. In all else it is its text."""

    __slots__ = ()


def join_words(words: Sequence[str]) -> str:
    if Unspaced not in map(type, words):
        return " ".join(words)
    return "".join(word if isinstance(word, Unspaced) else f" {word}" for word in words).removeprefix(" ")


def is_unspaced(character: str) -> bool:
    """Whether it belongs to a script without spaces, or is the first byte of a Han character or a kana."""
    return bool(_UNSPACED.match(character)) or ord(character) - _FIRST_RAW in _HAN_LEAD_BYTES


def is_raw(character: str) -> bool:
    return ord(character) - _FIRST_RAW in _HIGH_BYTES


def is_later_byte(character: str) -> bool:
    return is_raw(character) and ord(character) - _FIRST_RAW < _FIRST_LEAD_BYTE


def from_bytes(data: bytes) -> str:
    """Bytes that are not a whole character become raw ones."""
    return data.decode(errors="surrogateescape").translate(_FROM_ESCAPES)


def to_bytes(text: str) -> bytes:
    return text.encode() if text.isascii() else text.translate(_TO_ESCAPES).encode(errors="surrogateescape")


def all_raw(text: str) -> str:
    """Return a text with every character beyond ASCII as its raw bytes."""
    return to_bytes(text).decode("ascii", "surrogateescape").translate(_FROM_ESCAPES)


def decoded(text: str) -> str:
    """Return a text with its raw bytes made into characters."""
    return text if text.isascii() else to_bytes(text).decode(errors="replace")
