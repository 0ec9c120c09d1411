"""ARPA n-gram files, of any order, plain or gzipped."""

import gzip
import math
import re
from array import array
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import read_lines
from torchdecode.base.storage.atomic import replacing
from torchdecode.language.lm.assembly import RepeatedNGram, assemble
from torchdecode.language.lm.ngram import NATS_PER_LOG10, NGram, Order

_COUNT = re.compile(r"ngram\s+(\d{1,4})\s*=\s*(\d{1,18})\s*(#.*)?", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,4})-grams\s*:", re.IGNORECASE)
_ASCII_SPACE = re.compile(r"[ \t]+")
_COMMENT_STARTS = ("#", ";", "//")
_ROUNDING_ABOVE_ZERO = 1e-3  # Some toolkits round a certain event's log probability to just above 0.
_LARGEST_BACKOFF = 1e3  # Anything above is damage.
_WRITE_BLOCK = 100_000  # N-grams that are turned into text at once.

_Lines = Iterator[tuple[int, str]]


def read_arpa(path: Path) -> NGram:
    """Read a model. The header's counts are checked against the file, never trusted for memory."""
    lines = ((number, line) for number, line in read_lines(path) if not line.startswith(_COMMENT_STARTS))
    counts, (number, heading) = _read_header(path, lines)
    vocabulary: dict[str, int] = {}
    sections = [_Section(path, length, vocabulary) for length in range(1, len(counts) + 1)]
    for section, count in zip(sections, counts, strict=True):
        match = _SECTION.fullmatch(heading)
        if match and int(match[1]) == section.length:
            number, heading = section.read(lines, number)
        elif count:
            raise FileError(path, f"expected \\{section.length}-grams: but found {heading[:40]!r}", number)
        if len(section.lines) != count:
            cause = f"the header promises {count} {section.length}-grams, but there are {len(section.lines)}"
            raise FileError(path, cause, number)

    if heading.lower() != "\\end\\":
        raise FileError(path, f"expected \\end\\ but found {heading[:40]!r}", number)
    if not vocabulary:
        raise FileError(path, "the model has no words", number)
    try:
        return assemble(list(vocabulary), [section.ngrams() for section in sections])
    except RepeatedNGram as repeat:
        line = sections[repeat.length - 1].lines[repeat.row]
        raise FileError(path, f"this {repeat.length}-gram is listed twice, with different values", line) from None


def write_arpa(path: Path, lm: NGram) -> None:
    """Write a model, gzipped if the name ends in .gz."""
    orders = list(lm.orders())
    spellings = np.array(lm.words, object)
    if len(orders) == 1:  # KenLM refuses a file without a section for bigrams.
        orders.append(Order._make(column[:0] for column in orders[0]))
    opener: Callable[..., Any] = partial(gzip.open, compresslevel=4) if path.suffix.lower() == ".gz" else open
    with replacing(path) as scratch, opener(scratch, "wt", encoding="utf-8", newline="\n") as file:
        file.write("\\data\\\n")
        file.writelines(f"ngram {length}={len(order.words)}\n" for length, order in enumerate(orders, 1))
        for length, order in enumerate(orders, 1):
            file.write(f"\n\\{length}-grams:\n")
            for first in range(0, len(order.words), _WRITE_BLOCK):
                block = slice(first, first + _WRITE_BLOCK)
                words = order.words[block]
                scores = order.scores[block]
                backoffs = order.backoffs[block]
                file.writelines(map(_format_ngram, spellings[words].tolist(), scores.tolist(), backoffs.tolist()))
        file.write("\n\\end\\\n")


def _format_ngram(words: list[str], score: float, backoff: float) -> str:
    ending = f"\t{backoff / NATS_PER_LOG10:.7g}\n" if backoff else "\n"
    return f"{score / NATS_PER_LOG10:.7g}\t{' '.join(words)}{ending}"


def _read_header(path: Path, lines: _Lines) -> tuple[list[int], tuple[int, str]]:
    """Return the count of each order, and the line that follows the counts."""
    counts: list[int] = []
    number = 0
    in_header = False
    for number, line in lines:
        if line.lower() == "\\data\\":
            in_header = True
        elif in_header and (match := _COUNT.fullmatch(line)):
            if int(match[1]) != len(counts) + 1:
                raise FileError(path, f"expected the count of {len(counts) + 1}-grams, not {line!r}", number)
            counts.append(int(match[2]))
        elif counts:
            return counts, (number, line)
    if in_header:
        raise FileError(path, "cut short: no n-grams follow the \\data\\ line and its counts", number)
    raise FileError(path, "not a language model: it is not Sphinx binary, and has no \\data\\ line as ARPA does")


class _Section:
    """Gathers the n-grams of one length. The unigrams fill the shared vocabulary."""

    def __init__(self, path: Path, length: int, vocabulary: dict[str, int]) -> None:
        self.path = path
        self.length = length
        self.vocabulary = vocabulary
        self.lines = array("q")
        self.words = array("i")
        self.scores = array("f")
        self.backoffs = array("f")

    def read(self, lines: _Lines, number: int) -> tuple[int, str]:
        """Read up to the next heading, and return it."""
        for number, line in lines:
            if line[0] == "\\":
                return number, line
            # Other kinds of space can be part of a word.
            self._add(line.split() if line.isascii() else _ASCII_SPACE.split(line), number)
        raise FileError(self.path, f"cut short in the {self.length}-grams: there is no \\end\\ line", number)

    def ngrams(self) -> Order:
        scores, backoffs = (np.array(values) * np.float32(NATS_PER_LOG10) for values in (self.scores, self.backoffs))
        return Order(np.array(self.words, np.int32).reshape(-1, self.length), scores, backoffs)

    def _add(self, fields: list[str], number: int) -> None:
        length = self.length
        vocabulary = self.vocabulary
        if len(fields) > length + 1 and fields[length + 1] == "#":
            del fields[length + 1 :]
        elif len(fields) > length + 2 and fields[length + 2].startswith("#"):
            del fields[length + 2 :]

        try:
            if not length < len(fields) <= length + 2:
                raise ValueError
            score = float(fields[0])
            backoff = float(fields[-1]) if len(fields) == length + 2 else 0.0
        except ValueError:
            cause = f"expected a log probability, a {length}-gram and perhaps a back-off weight"
            raise FileError(self.path, f"{cause}, not {' '.join(fields)[:60]!r}", number) from None
        if not (score <= _ROUNDING_ABOVE_ZERO and backoff < _LARGEST_BACKOFF):
            value = fields[0] if score > _ROUNDING_ABOVE_ZERO or math.isnan(score) else fields[-1]
            raise FileError(self.path, f"{value} is not possible as a log10 probability or back-off weight", number)

        if length == 1:
            vocabulary.setdefault(fields[1], len(vocabulary))
        try:
            self.words.extend([vocabulary[word] for word in fields[1 : length + 1]])
        except KeyError as error:
            raise FileError(self.path, f"the word {error.args[0]!r} is not among the 1-grams", number) from None
        self.lines.append(number)
        self.scores.append(score)
        self.backoffs.append(backoff)
