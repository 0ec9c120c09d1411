"""The letters of each language that Parakeet TDT v3 knows, by its ISO 639-1 code."""

import string
from contextlib import suppress

from torchdecode.acoustic.ctc.styles import BRACKETED
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.errors import ArgumentError

# Beyond a to z, with those that are usual in borrowed words.
_LATIN = {
    "cs": "áčďéěíňóřšťúůýž",
    "da": "åæøé",
    "de": "äöüßé",
    "en": "é",
    "es": "áéíñóúü",
    "et": "äöõüšž",
    "fi": "äöåšž",
    "fr": "àâæçéèêëîïôœùûüÿ",
    "hr": "čćđšž",
    "hu": "áéíóöőúüű",
    "it": "àèéìíòóùú",
    "lt": "ąčęėįšųūž",
    "lv": "āčēģīķļņšūž",
    "mt": "àċèġħìòùż",
    "nl": "áèéëíïóöúü",
    "pl": "ąćęłńóśźż",
    "pt": "àáâãçéêíóôõúü",
    "ro": "ăâîșțşţ",
    "sk": "áäčďéíĺľňóôŕšťúýž",
    "sl": "čšžćđ",
    "sv": "åäöé",
}
_CYRILLIC = "абвгдежзийклмнопрстуфхцчшщьюя"
_ALPHABETS = {code: string.ascii_lowercase + own for code, own in _LATIN.items()} | {
    "bg": _CYRILLIC + "ъѝ",
    "el": "αβγδεζηθικλμνξοπρσςτυφχψωάέήίόύώϊϋΐΰ",
    "ru": _CYRILLIC + "ёъыэ",
    "uk": _CYRILLIC + "ґєії",
}


def language_code(language: str) -> str:
    return str(language).lower().replace("_", "-").partition("-")[0]


def languages_of(tokens: Tokens) -> tuple[str, ...]:
    """Return those whose letters they have."""
    found = []
    for language in sorted(_ALPHABETS):
        with suppress(ArgumentError):
            foreign_tokens(tokens, language)
            found.append(language)
    return tuple(found)


def foreign_tokens(tokens: Tokens, language: str) -> list[int]:
    """Return those with a letter that the language lacks. Digits and punctuation belong to all."""
    alphabet = _ALPHABETS.get(language_code(language))
    if alphabet is None:
        raise ArgumentError(f"language must be one of {', '.join(sorted(_ALPHABETS))}, got {language!r}")
    letters = {
        token: set(filter(str.isalpha, piece.body.lower()))
        for token, piece in tokens.pieces.items()
        if not BRACKETED.fullmatch(piece.body)
    }
    special = set(alphabet) - set(_ALPHABETS["en"])
    lacking = special.difference(*letters.values())
    if 2 * len(lacking) > len(special):
        raise ArgumentError(f"this model cannot write {language}: its tokens lack {''.join(sorted(lacking))}")
    return [token for token, own in letters.items() if not own <= set(alphabet)]
