"""Where one recording is."""

from typing import TYPE_CHECKING, NamedTuple

from torchdecode.base.defaults import Channel
from torchdecode.base.errors import FileError

if TYPE_CHECKING:  # It would bring in NumPy, which finding the inputs does not need.
    from torchdecode.audio.pieces import Piece


class Share(NamedTuple):
    """Some pieces of a long recording, already read, for one worker. A recognizer takes one at a time."""

    first: int  # How many pieces come before them.
    pieces: tuple["Piece", ...] = ()


class Source(NamedTuple):
    """A manifest can hold millions, so this is small, and has touched no file."""

    id: str
    path: str
    start: float = 0.0  # Seconds.
    end: float | None = None
    channel: Channel = None
    matrix: str | int | None = None  # If it is scores and not audio: their name, or their place in the file.
    refusal: FileError | None = None  # Why it can never be read.
    archived: int | None = None  # If it is audio in a Kaldi archive: its place in the file.
    ranges: str | None = None  # Kaldi's, of a matrix's rows and columns.
    may_end_early: bool = False  # Whether `end` is only a limit.
    share: Share | None = None  # If only this much of it is meant.

    def __str__(self) -> str:
        """Name it in a message."""
        is_part = self.start or self.end is not None or self.matrix or self.archived
        return f"{self.path} ({self.id})" if is_part else self.path

    def error(self, cause: str) -> FileError:
        return FileError(str(self), cause)


class Held(NamedTuple):
    """Samples or a file's content that a caller holds, and the channel to hear."""

    audio: object
    channel: Channel


def chosen_channel(recording: object) -> int | None:
    """Return the one channel that is heard of it, if there is one."""
    return recording.channel if isinstance(recording, Source | Held) and isinstance(recording.channel, int) else None


def is_file_content(audio: object) -> bool:
    return isinstance(audio, bytes | bytearray | memoryview) or hasattr(audio, "read")
