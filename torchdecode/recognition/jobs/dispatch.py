"""Hands recordings to workers, a bounded number at a time, and gives those of a dead worker to another."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import TorchdecodeError, warn
from torchdecode.recognition.jobs.tasks import Outcome
from torchdecode.recognition.jobs.workers import Reply, Workers

_MOST_DEATHS_IN_A_ROW = 20  # Then the fault is not in any one recording.
_POLL_SECONDS = 1  # A cluster can change while nothing finishes.


class _Group(NamedTuple):
    sources: Sequence[Source]
    tries: int = 1


def dispatch(workers: Workers, sources: Iterable[Source], group_size: int) -> Iterator[tuple[Source, Outcome]]:
    """Yield outcomes as they come."""
    fresh = _groups(sources, group_size)
    again: deque[_Group] = deque()
    running: dict[Future[Reply], _Group] = {}
    said: set[str] = set()  # Every worker gives the warnings of loading.
    deaths_in_a_row = 0

    def capacity() -> int:
        """Where a death takes several groups with it, each suspect is tried by itself."""
        has_suspects = again or any(group.tries > 1 for group in running.values())
        return 1 if has_suspects and not workers.are_apart else workers.capacity()

    while True:
        while len(running) < capacity() and (group := again.popleft() if again else next(fresh, None)):
            running[workers.submit(group.sources)] = group
        if not running:
            return

        for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            group = running.pop(future)
            try:
                reply = future.result()
                deaths_in_a_row = 0
            except workers.death:
                deaths_in_a_row += group.tries > 1  # First tries may share one death.
                if deaths_in_a_row > _MOST_DEATHS_IN_A_ROW:
                    raise TorchdecodeError("the workers keep dying, perhaps for lack of memory") from None
                if group.tries < workers.tries:
                    again += (_Group([source], group.tries + 1) for source in group.sources)
                    continue
                cause = f"its worker died in each of {workers.tries} tries, perhaps for lack of memory"
                reply = Reply([source.error(cause) for source in group.sources], [])
            for message in reply.warnings:
                if message not in said:
                    said.add(message)
                    warn(message)
            yield from zip(group.sources, reply.outcomes, strict=True)


def _groups(sources: Iterable[Source], size: int) -> Iterator[_Group]:
    """A share is as much work as a group, so it goes alone."""
    for are_shares, run in itertools.groupby(sources, lambda source: source.share is not None):
        while group := list(itertools.islice(run, 1 if are_shares else size)):
            yield _Group(group)
