"""The syllable networks of a lexicon (section V), and its tagged tree."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.language.lexicon.syllables import Phones, Syllabifier

NULL = NO_PRONUNCIATION = -1
_CODA = 2  # The last part of a syllable, after its onset and its nucleus.
ARC = np.dtype([("source", "i4"), ("target", "i4"), ("phone", "i4")], align=True)
# A branch's arc tells its phone and its syllable position.
BRANCH = np.dtype(
    [
        ("arc", "i4"),
        ("first_child", "i4"),
        ("end_child", "i4"),
        ("pronunciation", "i4"),  # The one that ends here.
        ("counts", "i4"),  # A bit for the syllable count of each word through it.
        ("longest", "i4"),  # The most arcs that can follow.
    ],
    align=True,
)

_Node = tuple[int, int, int, int]  # Position, part of the syllable, that part's length, and the place in it.


class SyllableNetworks(NamedTuple):
    """One network for each position, end to end. Arcs are sorted by source, and lead to higher nodes."""

    arcs: NDArray[np.void]
    count_ends: NDArray[np.int32]  # The node after 0, 1, 2... syllables.
    tree: NDArray[np.void]  # Its root is the first.


def build_networks(pronunciations: Sequence[Phones], syllabifier: Syllabifier) -> SyllableNetworks:
    """Onsets and codas of each length have paths of their own, and an empty one is a null arc."""
    numbers: dict[tuple[_Node, _Node, int], int] = {}
    paths = []
    counts = []
    known: dict[tuple[int, int, Phones], list[int]] = {}
    for phones in pronunciations:
        syllables = syllabifier.split(phones)
        path: list[int] = []
        for position, syllable in enumerate(syllables):
            for part, own in enumerate(syllable):
                key = (position, part, own)
                if key not in known:
                    known[key] = [numbers.setdefault(arc, len(numbers)) for arc in _part_arcs(*key)]
                path += known[key]
        paths.append(tuple(path))
        counts.append(len(syllables))

    # Sorted, the nodes are in the order of time.
    in_order = sorted({node for source, target, _ in numbers for node in (source, target)})
    nodes = {node: number for number, node in enumerate(in_order)}
    arcs = np.array([(nodes[source], nodes[target], phone) for source, target, phone in numbers], ARC)
    order = arcs.argsort()
    tree = _build_tree(paths, counts)
    tree["arc"] = order.argsort()[tree["arc"]]
    ends = np.array([nodes[count, 0, 0, 0] for count in range(max(counts) + 1)], np.int32)
    return SyllableNetworks(arcs[order], ends, tree)


def _part_arcs(position: int, part: int, phones: Phones) -> list[tuple[_Node, _Node, int]]:
    start = (position, part, 0, 0)
    inner = [(position, part, len(phones), place) for place in range(1, len(phones))]
    end = (position + 1, 0, 0, 0) if part == _CODA else (position, part + 1, 0, 0)
    steps = itertools.pairwise([start, *inner, end])
    return [(source, target, phone) for (source, target), phone in zip(steps, phones or [NULL], strict=True)]


@dataclass(slots=True)
class _Tag:
    """The last three fields of a BRANCH."""

    pronunciation: int = NO_PRONUNCIATION
    counts: int = 0
    longest: int = 0


def _build_tree(paths: list[tuple[int, ...]], counts: list[int]) -> NDArray[np.void]:
    """Lay the branches out breadth first, so that a branch's children lie side by side."""
    tags: dict[tuple[int, ...], _Tag] = defaultdict(_Tag)
    for number, (path, count) in enumerate(zip(paths, counts, strict=True)):
        for length in range(len(path) + 1):
            tag = tags[path[:length]]
            tag.counts |= 1 << count
            tag.longest = max(tag.longest, len(path) - length)
        tags[path].pronunciation = number

    children = Counter(prefix[:-1] for prefix in tags if prefix)
    rows = []
    first_child = 1
    for prefix in sorted(tags, key=lambda prefix: (len(prefix), prefix)):
        tag = tags[prefix]
        end_child = first_child + children[prefix]
        rows.append((prefix[-1] if prefix else 0, first_child, end_child, tag.pronunciation, tag.counts, tag.longest))
        first_child = end_child
    return np.array(rows, BRANCH)
