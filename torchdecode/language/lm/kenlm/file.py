"""What every kind of KenLM binary has: a header, sections whose sizes follow from it, and the words."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.errors import FileError, file_errors
from torchdecode.language.lm.ngram import UNKNOWN

MAGIC = b"mmap lm http"
PROBING, REST_PROBING, TRIE, QUANTISED_TRIE, ARRAY_TRIE, QUANTISED_ARRAY_TRIE = range(6)

_TITLE_BYTES = 56
_VERSION = b"format version 5\n"
_TEST_VALUES = struct.pack("<3f3IQ", 0, 1, -0.5, 1, 2**32 - 1, 0, 1)  # They show the byte order and the padding.
_PARAMETERS = struct.Struct("<B3xfI?3xI")


class KenLmFile:
    """Maps the file, and hands out its sections in turn."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with file_errors(path):
            self.content = np.memmap(path, np.uint8, "r").view(np.ndarray)
        self.place = 0
        title = self.take(_TITLE_BYTES).tobytes()
        self.require(b"incomplete" not in title, "KenLM did not finish building it")
        self.require(_VERSION in title, "it is from another version of KenLM; build it again")
        self.require(self.take(len(_TEST_VALUES)).tobytes() == _TEST_VALUES, "it is from another kind of processor")
        order, self.multiplier, self.kind, has_words, version = _PARAMETERS.unpack(self.take(_PARAMETERS.size).data)
        self.counts: list[int] = self.take(order, "<u8").tolist()
        self.take(-self.place % 8)
        self.require(order >= 2 and self.kind <= QUANTISED_ARRAY_TRIE, "damaged: its header makes no sense")
        self.require(version == (self.kind >= TRIE), "it is from another version of KenLM; build it again")
        self.require(has_words, "this KenLM binary was built without its words; build it again without -v")

    def take(self, count: int, kind: Any = np.uint8) -> NDArray[Any]:
        first = self.place
        self.place += count * np.dtype(kind).itemsize
        self.require(self.place <= len(self.content), "the KenLM binary is cut short or damaged")
        return np.asarray(self.content[first : self.place].view(kind))

    def take_words(self, count: int) -> list[str]:
        """They end the file, each closed by a zero byte."""
        text = self.content[self.place :].tobytes().decode(errors="backslashreplace")
        *words, rest = text.split("\0")
        is_whole = len(words) == count and words[:1] == [UNKNOWN] and all(words) and not rest and "\n" not in text
        self.require(is_whole and count <= self.counts[0] + 1, "the KenLM binary is cut short or damaged")
        return words

    def require(self, condition: Any, cause: str) -> None:
        if not condition:
            raise FileError(self.path, cause)
