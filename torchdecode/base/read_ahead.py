"""Runs iterators on other threads, ahead of the one that uses their items."""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from torchdecode.base.cores import usable_cores

Item = TypeVar("Item")

_MOST_THREADS = 8  # More would only wait for the interpreter.


def read_ahead(iterators: Iterable[Iterator[Item]], most: int) -> Generator[Item, None, None]:
    """Like `itertools.chain.from_iterable`. About `most` items wait, and an error comes where it would have."""
    unstarted = iter(iterators)
    shelves = _Shelves[Item](most)
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS), "torchdecode-reader") as threads:
        started: deque[tuple[_Shelf[Item], Future[None]]] = deque()
        try:
            while True:
                for iterator in itertools.islice(unstarted, most - len(started)):
                    shelf = _Shelf[Item]()
                    started.append((shelf, threads.submit(copy_context().run, shelves.fill, shelf, iterator)))
                if not started:
                    return
                shelf, filling = started.popleft()
                yield from shelves.empty(shelf)
                filling.result()
        finally:
            shelves.close()


@dataclass
class _Shelf(Generic[Item]):
    """One iterator's items."""

    items: list[Item] = field(default_factory=list)
    is_complete: bool = False
    is_in_use: bool = False


class _Shelves(Generic[Item]):
    """They share one limit. The shelf in use has its own, or later ones could hold it up for good."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._waiting = 0
        self._is_closed = False
        self._changed = threading.Condition()

    def fill(self, shelf: _Shelf[Item], iterator: Iterator[Item]) -> None:
        try:
            with contextlib.suppress(StopIteration):
                while self._wait_for_room(shelf):
                    self._put(shelf, next(iterator))
        finally:
            with self._changed:
                shelf.is_complete = True
                self._changed.notify_all()

    def empty(self, shelf: _Shelf[Item]) -> Iterator[Item]:
        while items := self._take_all(shelf):
            yield from items

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _wait_for_room(self, shelf: _Shelf[Item]) -> bool:
        """Return whether to go on."""
        with self._changed:
            while not self._is_closed and (len(shelf.items) if shelf.is_in_use else self._waiting) >= self._most:
                self._changed.wait()
            return not self._is_closed

    def _put(self, shelf: _Shelf[Item], item: Item) -> None:
        with self._changed:
            shelf.items.append(item)
            self._waiting += 1
            self._changed.notify_all()

    def _take_all(self, shelf: _Shelf[Item]) -> list[Item]:
        """Return nothing only once the shelf is complete."""
        with self._changed:
            shelf.is_in_use = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: shelf.items or shelf.is_complete)
            items, shelf.items = shelf.items, []
            self._waiting -= len(items)
            self._changed.notify_all()
            return items
