"""Letters as phones, for a language without a lexicon."""

import unicodedata
from collections.abc import Sequence

from torchdecode.base.script import fold

_HANGUL_SYLLABLES = range(0xAC00, 0xD7A4)


def letters_of(word: str) -> list[str]:
    """Return them in lower case, without punctuation. A Korean syllable is taken apart, since there are thousands."""
    parts = (unicodedata.normalize("NFD", one) if ord(one) in _HANGUL_SYLLABLES else one for one in fold(word))
    return [letter for letter in "".join(parts) if not unicodedata.category(letter).startswith(("P", "C", "Z"))]


def is_spoken_as_written(word: str) -> bool:
    """Digits and signs are not."""
    letters = letters_of(word)
    return bool(letters) and all(unicodedata.category(letter).startswith(("L", "M")) for letter in letters)


def spell_in(alphabet: Sequence[str], word: str) -> tuple[int, ...] | None:
    letters = letters_of(word)
    return tuple(map(alphabet.index, letters)) if letters and set(letters) <= set(alphabet) else None
