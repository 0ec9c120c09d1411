"""Finds the recordings in a folder."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchdecode.base.errors import FileError, file_errors
from torchdecode.base.files.text import looks_like_text

# Files with these endings are taken, and reported if they cannot be read.
AUDIO_SUFFIXES = frozenset(
    {".aif", ".aifc", ".aiff", ".au", ".caf", ".flac", ".mp3", ".oga", ".ogg", ".opus", ".sph", ".w64", ".wav", ".wave"}
    | {".3gp", ".aac", ".amr", ".avi", ".m4a", ".m4b", ".mka", ".mkv", ".mov", ".mp4", ".mpg", ".webm", ".wma", ".wmv"}
    | {".ac3", ".ape", ".asf", ".flv", ".m2ts", ".m4v", ".mp2", ".mpeg", ".mxf", ".ogv", ".spx", ".vob", ".wv"}
)
# These often lie beside recordings by the thousand, and are not even opened. Any other file is told by its content.
_OTHER_SUFFIXES = frozenset(
    {".csv", ".ctm", ".json", ".jsonl", ".lab", ".phn", ".srt", ".textgrid", ".tsv", ".txt", ".vtt", ".wrd", ".xml"}
    | {".ark", ".jpeg", ".jpg", ".npy", ".npz", ".pdf", ".png", ".pt", ".safetensors"}
)
HEAD = 512  # Bytes that show what kind of file it is.
TEXT_LIKE_AUDIO = re.compile(rb"RIF[FX]....(WAVE|AVI )|OggS\0|fLaC[\0\x80]|ID3[\2-\4]|NIST_1A\n|#!AMR", re.DOTALL)
DEEPEST = 100  # Folders within folders.


class Listing(NamedTuple):
    recordings: list[Path]
    others: list[Path]


def find_audio(folder: Path) -> list[Path]:
    if not (files := list_folder(folder).recordings):
        raise FileError(folder, "there are no audio files in this folder")
    return files


def list_folder(folder: Path) -> Listing:
    listing = Listing([], [])
    for file in _files_below(folder):
        (listing.recordings if _is_recording(file) else listing.others).append(file)
    return listing


def _is_recording(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in AUDIO_SUFFIXES or suffix in _OTHER_SUFFIXES:
        return suffix in AUDIO_SUFFIXES
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if not looks_like_text(head := file.read(HEAD)) or TEXT_LIKE_AUDIO.match(head):
                    from torchdecode.audio.media import holds_sound

                    return holds_sound(str(path), file)
    return False


def _files_below(folder: Path) -> list[Path]:
    """Return them sorted, without hidden ones. Links are followed, but not in circles."""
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
            else:
                found.append(current / name)

    visit(folder, ())
    return found


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # A broken link is then reported when it is read.
        return False
