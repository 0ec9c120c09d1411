"""What the columns of a CTC model's scores mean, and how its tokens spell words."""

import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.styles import BRACKETED, BYTE_PIECE, SENTENCEPIECE_SPACE, style_of
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.base.script import (
    all_raw,
    case_of,
    clusters,
    fold_for,
    is_later_byte,
    is_punctuation,
    is_raw,
    is_unspaced,
    mark_orders,
)

_BLANKS = ("<blank>", "<blk>", "<ctc_blank>", "<|blank|>", "[blank]", "<b>", "<pad>", "[pad]", "<eps>", "")
_BLANKS_AT_AN_END = ("-", "_")  # Anywhere else, they are punctuation.
_SEPARATORS = (" ", "<space>", "[space]", "|", SENTENCEPIECE_SPACE)
# Tokens that steer a model, or fill its table. They write nothing.
_CONTROL = re.compile(
    r"[<\[](/?s|[bes]os|sos/eos|pad|cls|sep|mask|eps|b|blk|(ctc_)?blank|unused.*)[>\]]|<\|.*\|>|#\d+", re.IGNORECASE
)
_INSIDE_WORDS = ("'", "\u2019", "-")  # Punctuation that a plain vocabulary may have.
_OTHER_APOSTROPHE = str.maketrans("'\u2019", "\u2019'")
_MOST_SPELLINGS = 256  # Of one word. Each letter with two marks doubles them.
_FIRST_SYMBOL = 0x40000  # Unicode leaves ten planes unassigned from here on.


class TokenText(NamedTuple):
    """What a token writes. A separator has spaces and no body."""

    space_before: bool
    body: str
    space_after: bool

    @classmethod
    def of(cls, text: str) -> "TokenText":
        return cls(text[:1].isspace(), " ".join(text.split()), text[-1:].isspace())

    @property
    def is_punctuation(self) -> bool:
        return bool(self.body) and all(map(is_punctuation, self.body))

    @property
    def is_spoken(self) -> bool:
        return not all(map(is_punctuation, self.body))

    @property
    def leans_back(self) -> bool:
        """Whether it completes the character before it, in a script where anything else could begin a word."""
        first = self.body[0]
        return is_later_byte(first) or (is_unspaced(first) and unicodedata.category(first).startswith("M"))


@dataclass(frozen=True, kw_only=True)
class Tokens:
    """A CTC model's characters, word pieces or phones, as `Units`."""

    KIND: ClassVar[str] = "CTC"
    UNIT: ClassVar[str] = "token"
    CAN_SPELL: ClassVar[bool] = True
    MODELS_PAUSES: ClassVar[bool] = False

    names: tuple[str, ...]  # By column. An unlisted blank comes after them.
    blank: int
    separator: int | None
    silent: frozenset[int] = frozenset()  # Those that its tokenizer never writes, beyond the usual ones.
    garbage: int | None = None  # The token that stands for any speech, if there is one.
    lowers: bool = False  # Whether its tokenizer writes small letters for capitals.
    keeps_case: bool = False  # Whether "A" and "a" are different letters.
    language: str | None = None  # The ISO 639-1 code of what they write, if a user has told it.

    @classmethod
    def of(cls, names: Iterable[str], blank: str | int | None = None, separator: str | int | None = None) -> "Tokens":
        """Check the tokens, and find the blank and the separator where they are not named."""
        names = tuple(names)
        odd = [name for name in names if not isinstance(name, str)]
        if odd or not names:
            raise ArgumentError(f"tokens must be one or more strings, got {odd[0] if names else names!r}")
        for name, count in Counter(names).items():
            if count > 1:
                columns = [column for column, other in enumerate(names) if other == name]
                raise ArgumentError(f"the token {name!r} is listed twice, at {columns[0]} and {columns[1]}")
        blank = _find_blank(names) if blank is None else _column(names, "blank", blank, len(names))
        if separator is not None:
            separator = _column(names, "separator", separator, len(names) - 1)
        elif not any(text.strip() not in ("", text) for text in map(style_of(names), names)):
            separator = next((names.index(name) for name in _SEPARATORS if name in names), None)
        if separator == blank:
            raise ArgumentError(f"the blank and the separator are both {names[blank]!r}; name each of them")
        return cls(names=names, blank=blank, separator=separator)

    @property
    def columns(self) -> int:
        return max(len(self.names), self.blank + 1)

    def advise_on_columns(self, columns: int) -> str:
        listed = len(self.names)
        if self.blank == listed:
            counted = f"there are {listed} tokens and no blank among them, so it is taken to come last"
            return counted + ("; if it is one of them, name it with blank= or --blank" if columns == listed else "")
        hint = (
            f"; if the blank comes after them, say blank={listed} or --blank {listed}" if columns == listed + 1 else ""
        )
        return f"there are {listed} tokens{hint}"

    @property
    def unit_names(self) -> Sequence[str]:
        return ["" if column == self.blank else name for column, name in enumerate(self.names)]

    @property
    def state_phones(self) -> NDArray[np.int32]:
        return np.zeros(0, np.int32)

    def fingerprint(self) -> bytes:
        return repr(
            (self.names, self.blank, self.separator, sorted(self.silent), self.lowers, self.keeps_case)
        ).encode()

    def for_vocabulary(self, words: Sequence[str] | None) -> Self:
        """Letter case counts only if both the tokens and the words have both cases."""
        words_have_both = words is None or case_of(word for word in words if word[:1] not in "<[") is str
        return replace(self, keeps_case=self.has_both_cases and words_have_both)

    def with_garbage(self) -> Self:
        names = (*self.names, *["<blank>"] * (self.columns - len(self.names)))
        return replace(self, names=(*names, "<GARBAGE>"), garbage=len(names))

    def written(self, units: Sequence[int]) -> str:
        return "".join(self.pieces[token].body for token in units if token in self.pieces)

    def normalised(self, scores: Tensor) -> Tensor:
        """Logits become log probabilities. A frame in which every token is impossible stays so."""
        return scores - scores.logsumexp(dim=-1, keepdim=True).clamp(min=torch.finfo(scores.dtype).min)

    def coarse(self, batch: ScoreBatch) -> ScoreBatch:
        """The scores are coarse already, once a beam search has thinned them out."""
        return batch

    @property
    def silence_columns(self) -> list[int]:
        return []

    def count_quiet(self, scores: NDArray[np.float32], before: int) -> int:
        quiet = before
        for token in scores.argmax(axis=1).tolist():
            quiet = quiet + 1 if token in (self.blank, self.separator) else 0
        return quiet

    @cached_property
    def pieces(self) -> dict[int, TokenText]:
        """Return what each token writes, if anything."""
        style = style_of(self.names)
        pieces: dict[int, TokenText] = {}
        for column, name in enumerate(self.names):
            text = " " if column == self.separator else style(name)
            if column == self.garbage:  # It is a whole word.
                starts, ends = _count_marks(pieces.values())
                text = f" {name}" if starts >= max(ends, 1) else f"{name} " if ends else name
            is_silent = column == self.blank or column in self.silent or not name or _CONTROL.fullmatch(name)
            if column == self.separator or not is_silent:
                pieces[column] = TokenText.of(text.lower() if self.lowers else text)
        return pieces

    @cached_property
    def marks_starts(self) -> bool:
        """Whether these are word pieces, each of which either starts a word or continues one."""
        starts, ends = self._mark_counts
        return starts >= max(ends, 1)

    @cached_property
    def marks_ends(self) -> bool:
        starts, ends = self._mark_counts
        return ends > starts

    @cached_property
    def shows_spaces(self) -> bool:
        """Otherwise nothing says where a word ends, as with phones."""
        return any(piece.space_before or piece.space_after for piece in self.pieces.values())

    @cached_property
    def has_both_cases(self) -> bool:
        """Tokenizers add every single byte, whatever their text had, so those say nothing."""
        is_byte_level = self.has_bytes and not any(map(BYTE_PIECE.fullmatch, self.names))
        bodies = (piece.body for column, piece in self.pieces.items() if not BRACKETED.fullmatch(self.names[column]))
        letters = set("".join(body for body in bodies if len(body) > is_byte_level))
        return any(letter.isupper() and self._fold(letter) in letters for letter in letters)

    @cached_property
    def has_bytes(self) -> bool:
        return any(is_raw(character) for piece in self.pieces.values() for character in piece.body)

    @property
    def writes_case(self) -> bool:
        """Whether the tokens know more of a word's capitals than the vocabulary does."""
        return self.has_both_cases and not self.keeps_case

    @cached_property
    def is_plain(self) -> bool:
        """Whether they write only words with spaces between them, so that a word's text follows from the word."""
        if self.writes_case or self.has_bytes or self.marks_ends:
            return False
        for column, piece in self.pieces.items():
            if not piece.body:
                is_odd = column != self.separator and not self.marks_starts
            else:
                is_mark = piece.is_punctuation and piece.body not in _INSIDE_WORDS and self.shows_spaces
                is_odd = is_mark or piece.space_after or any(map(is_unspaced, piece.body))
            if is_odd:
                return False
        return not (self.marks_starts and self.separator is not None)

    @cached_property
    def are_letters(self) -> bool:
        """Whether there is a separator, and no token writes more than one letter, but for such as <unk>."""
        bodies = (piece.body for piece in self.pieces.values())
        return self.separator is not None and all(len(body) <= 1 or BRACKETED.fullmatch(body) for body in bodies)

    @property
    def are_pieces(self) -> bool:
        return (self.marks_starts or self.marks_ends) and not self.are_letters

    @cached_property
    def by_letters(self) -> dict[str, list[int]]:
        """Return the tokens that can say each part of a spelling."""
        found = defaultdict(list)
        for column, piece in self.pieces.items():
            if piece.body:
                found[" " * piece.space_before + self.letters(piece.body) + " " * piece.space_after].append(column)
            elif column != self.separator or self.between_words:
                found[" "].append(column)
        return dict(found) | {self.sounds([column]): [column] for column in range(len(self.names))}

    @cached_property
    def longest_piece(self) -> int:
        return max(map(len, self.by_letters))

    def letters(self, text: str) -> str:
        """Return a text as it is matched with the pieces."""
        return all_raw(self._normal(text)) if self.has_bytes else self._normal(text)

    def spellings(self, word: str) -> list[str]:
        """Return the spellings that any pieces may say. Only a word with combining marks has more than one."""
        letters = self._normal(word)
        if not (letters.isascii() and self._alphabet.issuperset(letters)):
            forms = itertools.product(*map(self._forms, clusters(letters)))
            spellings = list(map("".join, itertools.islice(forms, _MOST_SPELLINGS)))
        else:
            spellings = [letters]
        ends = self.marks_ends and bool(word) and not is_unspaced(word[-1])
        return [" " * (self.marks_starts and not is_unspaced(one[0])) + one + " " * ends for one in spellings if one]

    @property
    def between_words(self) -> str:
        """Word pieces have their spaces in their spellings."""
        return "" if self.separator is None or self.marks_starts or self.marks_ends else " "

    def sounds(self, units: Sequence[int]) -> str:
        """Return a spelling that only these tokens can say. Separators at its ends are left to the network."""
        symbols = "".join(chr(_FIRST_SYMBOL + column) for column in units)
        return symbols if self.separator is None else symbols.strip(chr(_FIRST_SYMBOL + self.separator))

    def bare_letters(self, spelling: str) -> str:
        """Return the letters of what `spellings` or `sounds` gave, without the spaces at its ends."""
        return spelling.translate(self._symbol_letters).strip(" ")

    @cached_property
    def _symbol_letters(self) -> dict[int, str]:
        bodies = {_FIRST_SYMBOL + column: self.letters(piece.body) for column, piece in self.pieces.items()}
        return dict.fromkeys(range(_FIRST_SYMBOL, _FIRST_SYMBOL + self.columns), "") | bodies

    @cached_property
    def _mark_counts(self) -> tuple[int, int]:
        return _count_marks(self.pieces.values())

    @cached_property
    def _fold(self) -> Callable[[str], str]:
        return fold_for("".join(piece.body for piece in self.pieces.values()))

    @cached_property
    def _alphabet(self) -> frozenset[str]:
        bodies = (piece.body for piece in self.pieces.values() if not BRACKETED.fullmatch(piece.body))
        return frozenset("".join(map(self.letters, bodies))) - {" "}

    def _normal(self, text: str) -> str:
        return unicodedata.normalize("NFC", text) if self.keeps_case else self._fold(text)

    def _forms(self, cluster: str) -> list[str]:
        """Return the ways in which the tokens write a letter with its marks, or else what stands in for it."""
        forms = mark_orders(cluster, decomposes=not self.has_bytes)  # Bytes could take letters apart, but never do.
        stand_ins = (unicodedata.normalize("NFD", cluster), cluster.casefold(), cluster.translate(_OTHER_APOSTROPHE))
        if self.has_bytes:
            forms = tuple(map(all_raw, forms))
        spellable = self._alphabet.issuperset
        return list(filter(spellable, forms)) or list(filter(spellable, stand_ins))[:1]


def _count_marks(pieces: Iterable[TokenText]) -> tuple[int, int]:
    written = [piece for piece in pieces if piece.body]
    return sum(piece.space_before for piece in written), sum(piece.space_after for piece in written)


def _find_blank(names: tuple[str, ...]) -> int:
    lowered = [name.lower() for name in names]
    known = [lowered.index(name) for name in _BLANKS if name in lowered]
    known += [column for column in (0, len(names) - 1) if names[column] in _BLANKS_AT_AN_END]
    return known[0] if known else len(names)


def _column(names: tuple[str, ...], role: str, given: str | int, last: int) -> int:
    if isinstance(given, str) and given in names:
        return names.index(given)
    if isinstance(given, Integral) and 0 <= int(given) <= last:
        return int(given)
    shown = ", ".join(map(repr, names[:6])) + (", ..." if len(names) > 6 else "")
    raise ArgumentError(f"the {role} {given!r} is neither one of the {len(names)} tokens ({shown}) nor 0 to {last}")
