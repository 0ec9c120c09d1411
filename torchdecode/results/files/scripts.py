"""One recording's text, and how to tell such plain text from lines that begin with ids."""

import enum
import glob
import re
from collections.abc import Sequence
from pathlib import Path

from torchdecode.base.errors import FileError, warn
from torchdecode.base.files.tables import is_comment
from torchdecode.base.files.text import TextFile
from torchdecode.results.files.transcripts import states_its_ids, texts_in

_LIKE_A_WORD = re.compile(r"\W*[^\W\d_]+(?:['\u2019-][^\W\d_]+)*\W*|\W+|\d{1,3}\W*")
_DELIMITED = re.compile(r"[^\s,;|]+(?:[,;|]\S|\t)")
_PUNCTUATED = re.compile(r"[,.?!:;\"'\u2019\u201d\u3002\uff0c]$|^[\"'(\[\u2018\u201c-]")
# Sentences often begin with these, and nobody names a recording so.
_OPENERS = frozenset(
    """about after all also an and are as at because before but by can could did do does don't for from had has have he
    he's her here his how i i'd i'll i'm i've if in is it it's its just let let's my not now of oh on or our she she's
    should so some that that's the their then there there's these they they're this those to uh um was we we're well
    were what what's when where which while who why will with would you you're your""".split()
)


class Ids(enum.Enum):
    """Whether a file's lines begin with them."""

    SURELY = enum.auto()
    PERHAPS = enum.auto()
    NO = enum.auto()


def judge_ids(file: TextFile, folders: Sequence[Path] = ()) -> Ids:
    """folders: where recordings may lie, beside its own."""
    if states_its_ids(file):
        return Ids.SURELY
    lines = [line for line in file.lines.values() if not is_comment(line)]
    firsts = [line.split(maxsplit=1)[0] for line in lines]
    wordlike = [first for first in firsts if _LIKE_A_WORD.fullmatch(first)]
    if 2 * len(wordlike) < len(firsts) or all(map(_DELIMITED.match, lines)):
        return Ids.SURELY
    if any(_PUNCTUATED.search(first) for first in wordlike) or (wordlike and len(set(firsts)) < len(firsts)):
        return Ids.NO
    if all(_names_a_file(first, [file.path.parent, *folders]) for first in firsts):
        return Ids.SURELY
    if any(first.lower() in _OPENERS for first in firsts) or 2 * sum(map(_is_a_sentence, lines)) >= len(lines):
        return Ids.NO
    return Ids.PERHAPS


def read_text_of(file: TextFile, name: str, folder: Path) -> str:
    """Return the text of a recording in that folder: its line if the file has ids, and otherwise the whole file."""
    path, lines = file.path, list(file.lines.values())
    if not lines:
        raise FileError(path, "the file is empty")
    has_a_line = any(re.split(r"[\s,;|]", line, maxsplit=1)[0] == name for line in lines)
    is_stated = states_its_ids(file)
    is_in_doubt = bool(_LIKE_A_WORD.fullmatch(name)) and not is_stated
    ids = judge_ids(file, [folder]) if has_a_line or is_stated else Ids.NO
    if ids == Ids.NO or (is_in_doubt and len(lines) == 1 and _is_a_sentence(lines[0])):
        return "\n".join(lines)
    texts = texts_in(file)
    if name not in texts:
        raise FileError(path, f"there is no text for {name!r}")
    if is_in_doubt and (ids == Ids.PERHAPS or len(lines) == 1):
        effect = "and not as a word" + ", so its other lines are left out" * (len(lines) > 1)
        warn(f"{path}: {name!r} is read as the recording's id, {effect}; if it is a word, rename the audio")
    return texts[name]


def _names_a_file(name: str, folders: Sequence[Path]) -> bool:
    patterns = (f"{glob.escape(str(folder / name))}.*" for folder in folders)
    return "/" not in name and any(next(glob.iglob(pattern), None) for pattern in patterns)  # noqa: PTH207


def _is_a_sentence(line: str) -> bool:
    """Whether its first word seems to belong to it. After an id, a text with capitals would begin with one."""
    first, *rest = line.split(maxsplit=2)
    goes_on = bool(rest) and (rest[0].islower() or rest[0] == "I")
    return first.istitle() and goes_on and bool(_PUNCTUATED.search(line))
