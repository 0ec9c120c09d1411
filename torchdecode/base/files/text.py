"""The one place where users' text files are opened: plain or gzipped, in whichever encoding they were saved."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchdecode.base.errors import FileError, reason, warn
from torchdecode.base.progress import Progress

MAX_LINE_LENGTH = 1 << 24  # A file without line ends must not fill the memory.

_BLOCK_BYTES = 1 << 21
_GZIP_MAGIC = b"\x1f\x8b"
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_NOT_TEXT = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f\ufffd]")
_PADDING = " \t\n\r\f\v\x1a"  # DOS editors end a file with Ctrl-Z.
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b")


class TextFile:
    """A file's lines by their numbers, for readers that look more than once: a pipe gives them only once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines_with_tabs = dict(read_lines(path, keep_tabs=True))
        self.lines = {number: _trim(line) for number, line in self.lines_with_tabs.items()}


def read_lines(path: Path, *, keep_tabs: bool = False, exact: bool = False) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, trimmed, with its number. Every kind of line ending counts.

    keep_tabs: leave those at a line's ends, where they mark empty cells.
    exact: yield every line that is not empty, with all its spaces and invisible characters.
    """
    number = 0
    warned = False
    with _opened(path, lambda: number + 1) as (_, text):
        while line := text.readline(MAX_LINE_LENGTH):
            number += 1
            if "\0" in line or len(line) == MAX_LINE_LENGTH:
                raise FileError(path, "not a text file", number)
            if not line.isascii():
                if _UNDECODED_BYTE.search(line):
                    line = line.encode(errors="surrogateescape").decode("cp1252")
                    if not warned:
                        warn_of_code_page(path, number)
                        warned = True
                if not exact:
                    line = line.translate(_INVISIBLE)
            trimmed = line.rstrip("\n\x1a") if exact else _trim(line)
            if trimmed and (exact or not trimmed.isspace()):
                yield number, line.rstrip("\r\n\x1a") if keep_tabs else trimmed


def read_blocks(path: Path) -> Generator[bytes]:
    """Yield many whole lines at a time, each closed by a line feed. They are UTF-8, unless the file has a code page."""
    number = 1
    progress = Progress(f"reading {path.name}")
    with _opened(path, lambda: number) as (file, text):
        size = max(path.stat().st_size, 1)
        while block := text.read(_BLOCK_BYTES):
            last = text.readline(MAX_LINE_LENGTH)
            if "\0" in block or len(last) == MAX_LINE_LENGTH:
                raise FileError(path, "not a text file", number + block.partition("\0")[0].count("\n"))
            lines = (block + last).encode(errors="surrogateescape")
            yield lines if lines.endswith(b"\n") else lines + b"\n"
            number += lines.count(b"\n")
            progress.reach(file.tell() / size)


def warn_of_code_page(path: Path, line: int) -> None:
    message = f"{path}:{line}: not UTF-8, so read as Windows-1252; if wrong, save as UTF-8"
    warn(message)


def _trim(line: str) -> str:
    return line.strip().strip(_PADDING)


@contextmanager
def _opened(path: Path, line: Callable[[], int]) -> Iterator[tuple[io.BufferedReader, io.TextIOWrapper]]:
    """line: returns the number of the one to blame."""
    try:
        with path.open("rb") as file, _decode(file) as text:
            yield file, text
    except UnicodeError:
        raise FileError(path, "not text in a known encoding; save it as UTF-8", line()) from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise FileError(path, "the gzip data is cut short or damaged", line()) from None
    except OSError as error:
        raise FileError(path, reason(error)) from None


def looks_like_text(head: bytes) -> bool:
    """Judge a file by its first bytes."""
    if head.startswith(_GZIP_MAGIC):
        return True
    encoding = json.detect_encoding(head)
    text = head.decode(encoding, "ignore" if encoding.startswith("utf-8") else "replace")
    return bool(head) and not _NOT_TEXT.search(text[:-1] or text)  # The head may end inside a character.


def _decode(file: io.BufferedReader) -> io.TextIOWrapper:
    stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MAGIC) else file
    encoding = json.detect_encoding(stream.peek(4))  # It tells Unicode's encodings apart, with a mark or without.
    return io.TextIOWrapper(stream, encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
