"""The exceptions and the warning category that torchdecode raises."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral


class TorchdecodeError(Exception):
    """Base of every error that bad input can cause. Its message is one line."""


class ArgumentError(TorchdecodeError, ValueError):
    """A setting, tensor or combination of inputs cannot be used."""


class FileError(TorchdecodeError):
    """A file is missing, damaged or ambiguous. `line` counts from 1."""

    def __init__(self, path: str | os.PathLike[str], cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path = path
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}" if self.line is None else f"{self.path}:{self.line}: {self.cause}"


class TorchdecodeWarning(UserWarning):
    """The work went on, but perhaps not as the caller meant it to."""


_collected = ContextVar[list[str] | None]("collected", default=None)


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(message, TorchdecodeWarning, stacklevel=3)
    else:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings, and those of the threads that read for it, in a list. None is then raised."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def reason(error: Exception) -> str:
    """Describe another library's error without the path, which a FileError gives already."""
    return getattr(error, "strerror", None) or str(error)


@contextmanager
def file_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame a file for what the system refuses. A closed pipe only means that its reader has seen enough."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(path, reason(error)) from None


def checked_count(count: int) -> int:
    """Check how many alternatives a caller asks for."""
    if not (isinstance(count, Integral) and count >= 1):
        raise ArgumentError(f"the number of alternatives must be a positive whole number, got {count!r}")
    return min(int(count), 2**62)
