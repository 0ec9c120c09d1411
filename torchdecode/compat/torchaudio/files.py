"""torchaudio's token, dictionary and lexicon files. Unlike our own, they are matched exactly as written."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines

Spellings = list[tuple[str, tuple[int, ...]]]  # Each word, with the tokens of one way to spell it.


class Dictionary:
    """Numbers tokens or words. A number may have several names, of which the first is shown."""

    def __init__(self, rows: Iterable[Sequence[str]]) -> None:
        self.entries: list[str] = []
        self.indices: dict[str, int] = {}
        for index, names in enumerate(rows):
            self.entries.append(names[0])
            for name in names:
                if self.indices.setdefault(name, index) != index:
                    raise ArgumentError(f"{name!r} is listed twice, at {self.indices[name]} and {index}")

    @classmethod
    def read(cls, path: Path) -> "Dictionary":
        try:
            dictionary = cls(line.split() for _, line in read_lines(path))
        except ArgumentError as error:
            raise FileError(path, str(error)) from None
        if not dictionary.entries:
            raise FileError(path, "the file is empty")
        return dictionary

    def get_entry(self, index: int) -> str:
        if not 0 <= index < len(self.entries):
            raise ArgumentError(f"the index {index} is not among the {len(self.entries)} entries")
        return self.entries[index]

    def get_index(self, entry: str) -> int:
        if entry not in self.indices:
            raise ArgumentError(f"{entry!r} is not among the {len(self.entries)} entries")
        return self.indices[entry]

    def index_size(self) -> int:
        return len(self.entries)


def read_spellings(path: Path, tokens: Dictionary) -> Spellings:
    spellings = []
    for number, line in read_lines(path):
        word, *names = line.split()
        if not names:
            raise FileError(path, f"the word {word[:60]!r} has no tokens", number)
        if unknown := [name for name in names if name not in tokens.indices]:
            cause = f"not among the {tokens.index_size()} tokens"
            raise FileError(path, f"{word!r} has the token {unknown[0]!r}, which is {cause}", number)
        spellings.append((word, tuple([tokens.indices[name] for name in names])))
    if not spellings:
        raise FileError(path, "the lexicon is empty")
    return list(dict.fromkeys(spellings))
