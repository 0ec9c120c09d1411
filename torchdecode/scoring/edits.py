"""An alignment with the fewest errors, in little time and memory even for a day of speech."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import kaldialign
from rapidfuzz.distance import Levenshtein, Opcode

Edit = tuple[str, str]  # What was said and what was heard. One of them may be empty.

_ANCHOR = 8  # So many right words in a row lie on every good alignment.
_FIRST_BAND = 64  # Errors that are allowed for at first. It doubles until it is enough.
_MOST_CELLS = 4_000_000  # Of a stretch between anchors that is aligned again.


def align(said: Sequence[str], heard: Sequence[str]) -> list[Edit]:
    """Among alignments that have equally few, it is sclite's, which prefers right words to substitutions."""
    edits: list[Edit] = []

    def is_anchor(block: Opcode) -> bool:
        return block.tag == "equal" and block.src_end - block.src_start >= _ANCHOR

    def edits_of(block: Opcode) -> Iterator[Edit]:
        sides = said[block.src_start : block.src_end], heard[block.dest_start : block.dest_end]
        return itertools.zip_longest(*sides, fillvalue="")

    for is_sure, run in itertools.groupby(opcodes(said, heard), is_anchor):
        stretch = [edit for block in run for edit in edits_of(block)]
        edits += stretch if is_sure else min(_as_sclite(stretch), stretch, key=_errors)
    return edits


def opcodes(said: Sequence[str], heard: Sequence[str]) -> Iterable[Opcode]:
    """The commonest units get the lowest numbers, which RapidFuzz looks up fastest."""
    numbers = {unit: number for number, (unit, _) in enumerate(Counter([*said, *heard]).most_common())}
    return Levenshtein.opcodes(
        [numbers[unit] for unit in said], [numbers[unit] for unit in heard], score_hint=_FIRST_BAND
    )


def _as_sclite(edits: list[Edit]) -> list[Edit]:
    said, heard = (list(filter(None, side)) for side in zip(*edits, strict=True))
    if not 0 < len(said) * len(heard) <= _MOST_CELLS:
        return edits
    return list(kaldialign.align(said, heard, "", sclite_mode=True))


def _errors(edits: list[Edit]) -> int:
    return sum(said != heard for said, heard in edits)
