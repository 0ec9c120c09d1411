"""What differs between scripts: spaces between words, bytes of characters, letter case, marks and punctuation."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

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
_MOST_MARKS = 4  # On one letter. Pointed Hebrew has as many, and more are no writing.
_SPOKEN_MARKS = "&%@#"
# Soft hyphens, marks of direction and the like. The joiners U+200C and U+200D stay, since some scripts spell with them.
_INVISIBLE = re.compile("[\u00ad\u061c\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufe0e\ufe0f\ufeff]")
_SENTENCE_END = re.compile(r"[.?!\u2026\u3002\uff1f\uff01\u061f\u0964]\W{0,5}$")
_ABBREVIATION = re.compile(
    r"\W*(?:(?:Mrs?|Ms|Dr|Prof|St|Mt|Jr|Sr|Capt|Lt|Sgt|vs|[A-HJ-Z])\.|(?:[A-Za-z]\.){2,})", re.IGNORECASE
)
_BEFORE_A_NUMBER = re.compile(r"\W*(?:No|Vol|Fig|Ch|pp|Jan|Feb|Mar|Apr|Aug|Sept?|Oct|Nov|Dec)\.", re.IGNORECASE)
_DOTTED_CAPITAL, _DOTLESS = "\u0130", "\u0131"  # In Turkish and Azeri, the capital of i and the small form of I.
_FINAL_SIGMA, _SIGMA = "\u03c2", "\u03c3"
_SHARP_S = "\u00df"  # It often stays small among capitals.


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


def fold(text: str) -> str:
    """Return a form to compare by, whatever the letter case and however accents are encoded. It is never shown."""
    if text.isascii():
        return text.lower()
    composed = unicodedata.normalize("NFC", text).replace(_DOTTED_CAPITAL, "i")
    return unicodedata.normalize("NFC", composed.lower()).replace(_FINAL_SIGMA, _SIGMA)


def fold_for(sample: str) -> Callable[[str], str]:
    """Return a `fold` that suits the language of some letters."""
    return _fold_turkic if _is_turkic(sample) else fold


def case_of(words: Iterable[str]) -> Callable[[str], str]:
    """Return what puts a text in these words' letter case: `str` itself, if they have both or none."""
    letters = "".join(words)
    if letters.islower():
        return _lower_turkic if _is_turkic(letters) else str.lower
    if letters.replace(_SHARP_S, "").isupper():
        return _upper_turkic if _is_turkic(letters) else str.upper
    return str


def clusters(text: str) -> list[str]:
    """Return each letter with the combining marks after it."""
    starts = [place for place, character in enumerate(text) if not (place and unicodedata.combining(character))]
    return [text[start:end] for start, end in itertools.pairwise([*starts, len(text)])]


@functools.lru_cache(4096)
def mark_orders(cluster: str, *, decomposes: bool) -> tuple[str, ...]:
    """Return it with its marks in every order. decomposes: also with any of them taken off its base, or put on."""
    apart = unicodedata.normalize("NFD", cluster) if decomposes else cluster
    if not all(map(unicodedata.combining, apart[1:])) or len(apart) > 1 + _MOST_MARKS:
        return (cluster,)
    orders = [apart[0] + "".join(marks) for marks in itertools.permutations(apart[1:])]
    ends = range(1, len(apart) + 1 if decomposes else 2)
    joined = ((unicodedata.normalize("NFC", order[:end]), order[end:]) for order in orders for end in ends)
    return tuple(dict.fromkeys([cluster, *(base + marks for base, marks in joined if len(base) == 1)]))


def is_punctuation(character: str) -> bool:
    return unicodedata.category(character).startswith("P") and character not in _SPOKEN_MARKS


def without_punctuation(token: str, keep: str = "") -> str:
    if token.isalnum():
        return token
    return token.strip("".join(mark for mark in set(token) if is_punctuation(mark) and mark not in keep))


def visible(text: str) -> str:
    return text if text.isascii() else _INVISIBLE.sub("", text)


class WordIndex:
    """The one rule for finding a word: as it is spelled, or else in any letter case, or else without punctuation."""

    def __init__(self, words: Iterable[tuple[str, int]]) -> None:
        """Each has a number. Among words that match equally well, the first is taken."""
        self._exact = dict(reversed(list(words)))
        self._folded = {fold(visible(word)): number for word, number in self._exact.items()}
        self._bare = {self._bared(word): number for word, number in self._folded.items() if not word.isalnum()}

    def find(self, word: str) -> int | None:
        if word in self._exact:
            return self._exact[word]
        folded = fold(visible(word))
        bare = self._bared(folded)
        return self._folded.get(folded, self._folded.get(bare, self._bare.get(bare)))

    @staticmethod
    def _bared(word: str) -> str:
        """Square brackets stay, since [noise] is not that word."""
        return without_punctuation(word.replace("\u2019", "'"), keep="[]") or word


def ends_sentence(word: str, following: str) -> bool:
    if not _SENTENCE_END.search(word) or following[:1].islower() or _ABBREVIATION.fullmatch(word):
        return False
    return not (following[:1].isdigit() and _BEFORE_A_NUMBER.fullmatch(word))


def _is_turkic(letters: str) -> bool:
    return _DOTLESS in letters or _DOTTED_CAPITAL in letters


def _lower_turkic(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("I", _DOTLESS).replace(_DOTTED_CAPITAL, "i").lower()


def _upper_turkic(text: str) -> str:
    return text.replace("i", _DOTTED_CAPITAL).upper()


def _fold_turkic(text: str) -> str:
    return fold(_lower_turkic(text))
