"""A few of the ways through a row of alternatives, since all of them would be too many."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def some_choices(rows: Sequence[Sequence[Item]], most: int) -> Iterator[tuple[Item, ...]]:
    """Yield an item of each row: all the first ones, then all the second ones and so on, and then mixtures."""
    if not (rows and all(rows)):
        return
    sizes = list(map(len, rows))
    alike = (tuple(min(rank, size - 1) for size in sizes) for rank in range(max(sizes)))
    mixed = itertools.islice(itertools.product(*map(range, sizes)), most)
    for ranks in itertools.islice(dict.fromkeys(itertools.chain(alike, mixed)), most):
        yield tuple(row[rank] for row, rank in zip(rows, ranks, strict=True))
