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

Item = TypeVar("Item")

_MOST_THREADS = 8  # More would only wait for the interpreter.


def read_ahead(iterators: Iterable[Iterator[Item]], most: int) -> Generator[Item, None, None]:
    """Like `itertools.chain.from_iterable`. About `most` items wait, and an error comes where it would have."""
    from joblib import cpu_count  # Slow to import, and one thread on a CPU never needs it.

    unstarted = iter(iterators)
    queues = _BoundedQueues[Item](most)
    with ThreadPoolExecutor(min(cpu_count(), _MOST_THREADS), "torchdecode-reader") as threads:
        started: deque[tuple[_Queue[Item], Future[None]]] = deque()
        try:
            while True:
                for iterator in itertools.islice(unstarted, most - len(started)):
                    queue = _Queue[Item]()
                    started.append((queue, threads.submit(copy_context().run, queues.fill, queue, iterator)))
                if not started:
                    return
                queue, filling = started.popleft()
                yield from queues.empty(queue)
                filling.result()
        finally:
            queues.close()


@dataclass
class _Queue(Generic[Item]):
    """One iterator's items."""

    items: list[Item] = field(default_factory=list)
    is_complete: bool = False
    is_in_use: bool = False


class _BoundedQueues(Generic[Item]):
    """They share one limit. The queue in use has its own, or later ones could hold it up for good."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._waiting = 0
        self._is_closed = False
        self._changed = threading.Condition()

    def fill(self, queue: _Queue[Item], iterator: Iterator[Item]) -> None:
        try:
            with contextlib.suppress(StopIteration):
                while self._wait_for_room(queue):
                    self._put(queue, next(iterator))
        finally:
            with self._changed:
                queue.is_complete = True
                self._changed.notify_all()

    def empty(self, queue: _Queue[Item]) -> Iterator[Item]:
        while items := self._take_all(queue):
            yield from items

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _wait_for_room(self, queue: _Queue[Item]) -> bool:
        """Return whether to go on."""
        with self._changed:
            while not self._is_closed and (len(queue.items) if queue.is_in_use else self._waiting) >= self._most:
                self._changed.wait()
            return not self._is_closed

    def _put(self, queue: _Queue[Item], item: Item) -> None:
        with self._changed:
            queue.items.append(item)
            self._waiting += 1
            self._changed.notify_all()

    def _take_all(self, queue: _Queue[Item]) -> list[Item]:
        """Return nothing only once the queue is complete."""
        with self._changed:
            queue.is_in_use = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: queue.items or queue.is_complete)
            items, queue.items = queue.items, []
            self._waiting -= len(items)
            self._changed.notify_all()
            return items
