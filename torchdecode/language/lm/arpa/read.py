"""Reads an ARPA file. Only ASCII white space separates its fields, since any other character can be part of a word."""

import math
import re
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import read_blocks, warn_of_code_page
from torchdecode.language.lm.arpa.plain_lines import LARGEST_BACKOFF, ROUNDING_ABOVE_ZERO, WordTable, read_plain_lines
from torchdecode.language.lm.arrays import BLOCK, Order
from torchdecode.language.lm.assembly import Assembler, RepeatedNGram
from torchdecode.language.lm.ngram import NATS_PER_LOG10, NGram

_COUNT = re.compile(rb"ngram\s+(\d{1,4})\s*=\s*(\d{1,18})\s*(#.*)?", re.IGNORECASE)
_SECTION = re.compile(rb"\\(\d{1,4})-grams\s*:", re.IGNORECASE)
_COMMENT_STARTS = (b"#", b";", b"//")
_PADDING = b" \t\n\r\f\v\x1a"  # DOS editors end a file with Ctrl-Z.
# IRSTLM's own forms, by their first lines.
_UNINTERPOLATED = b"iARPA"
_QUANTISED = b"qARPA"


def read_arpa(path: Path) -> NGram:
    """The header's counts are checked against the file, never trusted for memory."""
    with closing(_Lines(path)) as lines:
        is_uninterpolated = lines.current.startswith(_UNINTERPOLATED)
        if lines.current.startswith(_QUANTISED):
            raise FileError(path, "IRSTLM's quantised form is not read; use the ARPA file that it was made from")
        vocabulary = _Vocabulary(lines)
        assembler = Assembler()
        for length, count in enumerate(_read_counts(lines), 1):
            _Section(lines, length, vocabulary).add_to(assembler, count)
        if lines.current.lower() != b"\\end\\":
            raise lines.error(f"expected \\end\\ but found {_shown(lines.current)}")
        if not vocabulary.words:
            raise lines.error("the model has no words")
    lm = assembler.finish(vocabulary.words)
    if is_uninterpolated:
        _interpolate(lm)
    return lm


class _Lines:
    """`current` is the latest line that is neither blank nor a comment. It is empty at the end of the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.number = 0
        self._blocks = read_blocks(path)
        self._block = b""
        self._place = 0
        self.advance()

    def advance(self) -> None:
        self.current = b""
        while not self.current and self._has_more():
            end = self._block.index(b"\n", self._place)
            line = self._block[self._place : end].strip(_PADDING)
            self._place = end + 1
            self.number += 1
            self.current = b"" if line.startswith(_COMMENT_STARTS) else line

    def take_plain(self, table: WordTable, ngrams: Order, row: int) -> int:
        """Read the ordinary lines that follow into the n-grams, and return the row after them."""
        self._place, end = read_plain_lines(np.frombuffer(self._block, np.uint8), self._place, table, ngrams, row)
        self.number += end - row
        return end

    def error(self, cause: str) -> FileError:
        return FileError(self.path, cause, self.number)

    def close(self) -> None:
        self._blocks.close()

    def _has_more(self) -> bool:
        if self._place == len(self._block):
            self._block = next(self._blocks, b"")
            self._place = 0
        return bool(self._block)


class _Vocabulary:
    def __init__(self, lines: _Lines) -> None:
        self.ids: dict[bytes, int] = {}
        self.words: list[str] = []
        self._lines = lines
        self._has_warned = False

    def add(self, word: bytes) -> None:
        if self.ids.setdefault(word, len(self.words)) < len(self.words):
            return
        try:
            self.words.append(word.decode())
        except UnicodeDecodeError:
            self.words.append(word.decode("cp1252", "backslashreplace"))
            if not self._has_warned:
                warn_of_code_page(self._lines.path, self._lines.number)
            self._has_warned = True


def _read_counts(lines: _Lines) -> list[int]:
    while lines.current.lower() != b"\\data\\":
        if not lines.current:
            raise FileError(lines.path, "not a language model: it is no known binary, and has no \\data\\ line")
        lines.advance()
    counts: list[int] = []
    while lines.current:
        if match := _COUNT.fullmatch(lines.current):
            if int(match[1]) != len(counts) + 1:
                raise lines.error(f"expected the count of {len(counts) + 1}-grams, not {_shown(lines.current)}")
            counts.append(int(match[2]))
        elif counts:
            return counts
        lines.advance()
    raise lines.error("cut short: no n-grams follow the \\data\\ line and its counts")


class _Section:
    """The n-grams of one length. The unigrams fill the vocabulary."""

    def __init__(self, lines: _Lines, length: int, vocabulary: _Vocabulary) -> None:
        self._lines = lines
        self._length = length
        self._vocabulary = vocabulary
        self._count = 0
        # Where each run of n-grams on neighbouring lines begins.
        self._run_rows = array("q")
        self._run_lines = array("q")

    def add_to(self, assembler: Assembler, promised: int) -> None:
        lines = self._lines
        heading = _SECTION.fullmatch(lines.current)
        is_present = heading and int(heading[1]) == self._length
        if promised and not is_present:
            raise lines.error(f"expected \\{self._length}-grams: but found {_shown(lines.current)}")
        try:
            assembler.add(self._blocks() if is_present else ())
        except RepeatedNGram as repeat:
            run = bisect_right(self._run_rows, repeat.row) - 1
            line = self._run_lines[run] + repeat.row - self._run_rows[run]
            cause = f"this {self._length}-gram is listed twice, with different values"
            raise FileError(lines.path, cause, line) from None
        if self._count != promised:
            raise lines.error(f"the header promises {promised} {self._length}-grams, but there are {self._count}")

    def _blocks(self) -> Iterator[Order]:
        """Read up to the next heading."""
        lines = self._lines
        table = WordTable.of(self._vocabulary.ids) if self._length > 1 else None
        size = BLOCK // self._length + 1
        ngrams = Order(np.empty((size, self._length), np.int32), *np.empty((2, size), np.float32))
        row = 0
        lines.advance()
        while not lines.current.startswith(b"\\"):
            if not lines.current:
                raise lines.error(f"cut short in the {self._length}-grams: there is no \\end\\ line")
            self._run_rows.append(self._count + row)
            self._run_lines.append(lines.number)
            ngrams.words[row], ngrams.scores[row], ngrams.backoffs[row] = self._parse(lines.current.split())
            row = lines.take_plain(table, ngrams, row + 1) if table else row + 1
            if row == size:
                yield self._finished(ngrams, row)
                row = 0
            lines.advance()
        yield self._finished(ngrams, row)

    def _finished(self, ngrams: Order, rows: int) -> Order:
        self._count += rows
        nats = np.float32(NATS_PER_LOG10)
        return Order(ngrams.words[:rows], ngrams.scores[:rows] * nats, ngrams.backoffs[:rows] * nats)

    def _parse(self, fields: list[bytes]) -> tuple[list[int], float, float]:
        length = self._length
        if len(fields) > length + 1 and fields[length + 1] == b"#":
            del fields[length + 1 :]
        elif len(fields) > length + 2 and fields[length + 2].startswith(b"#"):
            del fields[length + 2 :]

        try:
            if not length < len(fields) <= length + 2:
                raise ValueError
            score = float(fields[0])
            backoff = float(fields[-1]) if len(fields) == length + 2 else 0.0
        except ValueError:
            cause = f"expected a log probability, a {length}-gram and perhaps a back-off weight"
            raise self._lines.error(f"{cause}, not {_shown(b' '.join(fields))}") from None
        if not (score <= ROUNDING_ABOVE_ZERO and backoff < LARGEST_BACKOFF):
            value = fields[0] if score > ROUNDING_ABOVE_ZERO or math.isnan(score) else fields[-1]
            raise self._lines.error(f"{value.decode()} is not possible as a log10 probability or back-off weight")

        if length == 1:
            self._vocabulary.add(fields[1])
        try:
            return [self._vocabulary.ids[word] for word in fields[1 : length + 1]], score, backoff
        except KeyError as error:
            raise self._lines.error(f"the word {_shown(error.args[0])} is not among the 1-grams") from None


def _interpolate(lm: NGram) -> None:
    """Give each n-gram the share that it would also get by backing off."""
    scores = lm.arrays.entry_score
    for length in range(2, lm.order + 1):
        for block in lm.blocks(length):
            scores[block.entries] = np.logaddexp(scores[block.entries], lm.backed_off_scores(block))


def _shown(text: bytes) -> str:
    return repr(text.decode(errors="replace")[:60])
