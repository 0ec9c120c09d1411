"""From the paths that a user names to audio files."""

import os
from pathlib import Path

from torchdecode.errors import FileError

# Formats that we cannot decode are listed too, so that they are reported rather than passed over.
AUDIO_SUFFIXES = frozenset(
    {".aac", ".aif", ".aifc", ".aiff", ".au", ".caf", ".flac", ".m4a", ".mp3", ".oga", ".ogg", ".opus", ".sph"}
    | {".w64", ".wav", ".wave", ".wma"}
)


def find_audio(path: Path) -> list[Path]:
    """Return a file as it is, or the audio files anywhere below a folder, sorted and without hidden ones."""
    if not os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises where this says no, and reading then says why.
        return [path]
    files = [
        file
        for file in sorted(path.rglob("*"))
        if file.suffix.lower() in AUDIO_SUFFIXES
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
        and not file.is_dir()
    ]
    if not files:
        raise FileError(path, "there are no audio files in this folder")
    return files
