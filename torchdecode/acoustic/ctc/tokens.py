"""What the columns of a CTC model's scores mean, and how its tokens spell words."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError

WORD_START = "\u2581"  # SentencePiece's mark. Tokens in the other styles are rewritten to use it.

_BLANKS = ("<blank>", "<blk>", "<ctc_blank>", "[blank]", "<b>", "<pad>", "[pad]", "<eps>", "")
_BLANKS_AT_AN_END = ("-", "_")  # Anywhere else, they are punctuation.
_SEPARATORS = (" ", "<space>", "[space]", "|", WORD_START)
_SPECIAL = re.compile(r"<.+>|\[.+\]|#\d+|\u2047")  # They spell nothing.
_FIRST_SYMBOL = 0x40000  # Unicode leaves ten planes unassigned from here on.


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
    keeps_case: bool = False  # Whether "A" and "a" are different letters.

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
        elif not any(map(_is_word_piece, names)):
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
            return counted + ("; if it is one of them, name it with blank=" if columns == listed else "")
        hint = f"; if the blank comes after them, say blank={listed}" if columns == listed + 1 else ""
        return f"there are {listed} tokens{hint}"

    @property
    def unit_names(self) -> Sequence[str]:
        return ["" if column == self.blank else name for column, name in enumerate(self.names)]

    @property
    def state_phones(self) -> NDArray[np.int32]:
        return np.zeros(0, np.int32)

    def fingerprint(self) -> bytes:
        return repr(self).encode()

    def for_vocabulary(self, words: Sequence[str] | None) -> Self:
        """Letter case counts only if both the tokens and the words have both cases."""
        letters = "".join(self.texts.values())
        keeps_case = letters.lower() != letters != letters.upper()
        if keeps_case and words is not None:
            letters = "".join(word for word in words if word[:1] not in "<[")
            keeps_case = not (letters.islower() or letters.isupper())
        return replace(self, keeps_case=keeps_case)

    def written(self, units: Sequence[int]) -> str:
        return "".join(self.texts.get(token, "") for token in units).strip(WORD_START)

    def normalised(self, scores: Tensor) -> Tensor:
        """Logits become log probabilities. A frame in which every token is impossible stays so."""
        return scores - scores.logsumexp(dim=-1, keepdim=True).clamp(min=torch.finfo(scores.dtype).min)

    def coarse(self, batch: ScoreBatch) -> ScoreBatch:
        """The scores are coarse already, once a beam search has thinned them out."""
        return batch

    def count_quiet(self, scores: NDArray[np.float32], before: int) -> int:
        quiet = before
        for token in scores.argmax(axis=1).tolist():
            quiet = quiet + 1 if token in (self.blank, self.separator) else 0
        return quiet

    @cached_property
    def marks_starts(self) -> bool:
        """Whether these are word pieces, each of which either starts a word or continues one."""
        return any(map(_is_word_piece, self.names))

    @cached_property
    def texts(self) -> dict[int, str]:
        """Return the letters of each token that has some. A word piece that starts a word begins with WORD_START."""
        marks_continuations = any(name.startswith("##") and _is_word_piece(name) for name in self.names)
        texts = {}
        for column, name in enumerate(self.names):
            if marks_continuations:
                text = name[2:] if name.startswith("##") and len(name) > 2 else WORD_START + name
            else:
                text = WORD_START + name[1:] if name.startswith(" ") and self.marks_starts else name
            if column not in (self.blank, self.separator) and text.split() == [text] and not _SPECIAL.fullmatch(name):
                texts[column] = text
        return texts

    @cached_property
    def pieces(self) -> dict[str, list[int]]:
        """Return the tokens that can say each piece of a spelling."""
        pieces = defaultdict(list)
        for column, text in self.texts.items():
            pieces[self.letters(text)].append(column)
        return dict(pieces) | {self.sounds([column]): [column] for column in range(len(self.names))}

    @cached_property
    def longest_piece(self) -> int:
        return max(map(len, self.pieces))

    def letters(self, text: str) -> str:
        return unicodedata.normalize("NFC", text if self.keeps_case else text.lower())

    def spell(self, word: str) -> str | None:
        """Return a spelling that any pieces may say, or None if the tokens lack one of the word's letters."""
        composed = WORD_START * self.marks_starts + self.letters(word)
        forms = (composed, unicodedata.normalize("NFD", composed))
        return next((form for form in forms if word and self._alphabet.issuperset(form)), None)

    def sounds(self, units: Sequence[int]) -> str:
        """Return a spelling that only these tokens can say. Separators at its ends are left to the network."""
        symbols = "".join(chr(_FIRST_SYMBOL + column) for column in units)
        return symbols if self.separator is None else symbols.strip(chr(_FIRST_SYMBOL + self.separator))

    @cached_property
    def _alphabet(self) -> frozenset[str]:
        return frozenset("".join(map(self.letters, self.texts.values())))


def _is_word_piece(name: str) -> bool:
    return any(name.startswith(mark) and name.strip(mark) != "" for mark in (WORD_START, " ", "##"))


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
