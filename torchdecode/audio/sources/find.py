"""Finds the recordings in a folder."""

import os
from collections.abc import Collection
from pathlib import Path

from torchdecode.base.errors import FileError, file_errors

# Formats that need an extra are listed too, so that they are reported rather than passed over.
AUDIO_SUFFIXES = frozenset(
    {".aif", ".aifc", ".aiff", ".au", ".caf", ".flac", ".mp3", ".oga", ".ogg", ".opus", ".sph", ".w64", ".wav", ".wave"}
    | {".3gp", ".aac", ".amr", ".avi", ".m4a", ".m4b", ".mka", ".mkv", ".mov", ".mp4", ".mpg", ".webm", ".wma", ".wmv"}
)
DEEPEST = 100  # Folders within folders.


def find_audio(folder: Path) -> list[Path]:
    if not (files := find_files(folder, AUDIO_SUFFIXES)):
        raise FileError(folder, "there are no audio files in this folder")
    return files


def find_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return those anywhere below a folder, sorted and without hidden ones. Links are followed, but not in circles."""
    found: list[Path] = []

    def visit(current: Path, above: tuple[str, ...]) -> None:
        real = os.path.realpath(current)
        if real in above:
            return
        if len(above) > DEEPEST:
            raise FileError(folder, f"its folders are nested more than {DEEPEST} deep")
        with file_errors(current), os.scandir(current) as listing:
            entries = sorted((one.name, _is_folder(one)) for one in listing if not one.name.startswith("."))
        for name, is_folder in entries:
            if is_folder:
                visit(current / name, (*above, real))
            elif name[name.rfind(".") :].lower() in suffixes:
                found.append(current / name)

    visit(folder, ())
    return found


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # A broken link is then reported when it is read.
        return False
