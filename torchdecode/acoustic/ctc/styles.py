"""The text that each token writes, in whichever style its tokenizer marks words and encodes bytes."""

import re
from collections.abc import Callable, Collection

from torchdecode.base.script import from_bytes

BYTE_PIECE = re.compile(r"<0x([0-9A-Fa-f]{2})>")  # SentencePiece's, for a character that it has no piece for.
BRACKETED = re.compile(r"<.+>|\[.+\]")  # Such as <unk> and [noise]. They say nothing of the style.
SENTENCEPIECE_SPACE = "\u2581"

_LEAST_UNDERSCORES = 2  # Pieces that have one, since a phone may too.
_TIGHT_MARKS = (".", "?", "!", ",")  # WordPiece's decoder puts no space before these.
# GPT-2 shows each byte as a printable character: itself if it is one, and otherwise the next from U+0100.
_PRINTABLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_UNPRINTABLE = [byte for byte in range(0x100) if byte not in _PRINTABLE]
_BYTES = {chr(byte): byte for byte in _PRINTABLE} | {chr(0x100 + n): byte for n, byte in enumerate(_UNPRINTABLE)}
_BYTE_LEVEL_SPACE = chr(0x100 + _UNPRINTABLE.index(ord(" ")))

Style = Callable[[str], str]  # From a token's name to its text, with real spaces.


def style_of(names: Collection[str]) -> Style:
    """The first mark that some piece has decides. A mark alone, with no letters, is only a separator."""
    pieces = [name for name in names if not BRACKETED.fullmatch(name)]

    def count(mark: str, has: Callable[[str, str], bool]) -> int:
        return sum(has(piece, mark) and piece.replace(mark, "") != "" for piece in pieces)

    style: Style = str
    if count(SENTENCEPIECE_SPACE, str.startswith) or count(SENTENCEPIECE_SPACE, str.endswith):
        style = _sentencepiece
    elif count(_BYTE_LEVEL_SPACE, str.startswith) or _BYTES.keys() <= set(pieces):
        style = _byte_level
    elif count(" ", str.startswith) or count(" ", str.endswith):
        style = str
    elif count("##", str.startswith):
        style = _wordpiece
    elif count("</w>", str.endswith) or "</w>" in names:
        style = _word_end
    elif count("@@", str.endswith):
        style = _subword_nmt
    elif max(count("_", str.startswith), count("_", str.endswith)) >= _LEAST_UNDERSCORES:
        style = _underscore
    return lambda name: from_bytes(bytes.fromhex(byte[1])) if (byte := BYTE_PIECE.fullmatch(name)) else style(name)


def _sentencepiece(name: str) -> str:
    return name.replace(SENTENCEPIECE_SPACE, " ")


def _byte_level(name: str) -> str:
    """A token that was added later is plain text."""
    return from_bytes(bytes(map(_BYTES.__getitem__, name))) if _BYTES.keys() >= set(name) else name


def _wordpiece(name: str) -> str:
    if name.startswith("##") and name != "##":
        return name[2:]
    return name if name in _TIGHT_MARKS else f" {name}"


def _word_end(name: str) -> str:
    return name.replace("</w>", " ")


def _subword_nmt(name: str) -> str:
    return name[:-2] if name.endswith("@@") and name != "@@" else f"{name} "


def _underscore(name: str) -> str:
    return re.sub("^_|_$", " ", name)
