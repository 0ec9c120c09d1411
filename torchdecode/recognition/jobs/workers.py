"""Other processes that do a job's work: handing it out, a bounded amount at a time, and those on this machine."""

import itertools
import multiprocessing
import multiprocessing.context
import os
import signal
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import TorchdecodeError, collecting_warnings, warn
from torchdecode.base.storage.first_run import set_up_process
from torchdecode.recognition.jobs.tasks import Outcome, Task, Work

_MOST_LOADED_JOBS = 2
_MOST_DEATHS_IN_A_ROW = 20  # Then the fault is not in any one recording.
_POLL_SECONDS = 1  # A cluster can change while nothing finishes.


class Reply(NamedTuple):
    outcomes: list[Outcome]
    warnings: list[str]


class Workers(Protocol):
    death: type[Exception]  # What a future raises if its worker died.
    tries: int  # That a recording gets, if it does.
    are_apart: bool  # Whether a death takes only one group with it.

    def capacity(self) -> int:
        """Return how many groups of recordings may be in flight."""

    def submit(self, sources: Sequence[Source]) -> Future[Reply]: ...

    def close(self) -> None: ...


class _Spawner(multiprocessing.context.SpawnContext):
    """Remembers the processes that it makes, since a pool has no way to kill its own."""

    def __init__(self) -> None:
        self.processes: list[multiprocessing.context.SpawnProcess] = []

    def Process(self, **arguments: Any) -> multiprocessing.context.SpawnProcess:  # type: ignore[override]
        self.processes.append(multiprocessing.context.SpawnProcess(**arguments))
        return self.processes[-1]


class LocalWorkers:
    """Each is a pool of its own, so that it keeps its GPU, and its death disturbs no other."""

    death: type[Exception] = BrokenProcessPool
    tries = 3
    are_apart = True

    def __init__(self, task: Task, count: int) -> None:
        self._task = task
        self._spawner = _Spawner()
        self._pools: list[ProcessPoolExecutor | None] = [None] * count
        self._latest: list[Future[Reply] | None] = [None] * count

    def capacity(self) -> int:
        return len(self._pools)

    def submit(self, sources: Sequence[Source]) -> Future[Reply]:
        number = next(number for number, latest in enumerate(self._latest) if latest is None or latest.done())
        with _interrupts_blocked():
            try:
                future = self._pool(number).submit(work_on, self._task, "", number, sources)
            except BrokenProcessPool:
                self._pools[number] = None
                future = self._pool(number).submit(work_on, self._task, "", number, sources)
        self._latest[number] = future
        return future

    def close(self) -> None:
        """Workers hold nothing that is not in a reply, so there is no need to wait for them."""
        for process in self._spawner.processes:
            if process.is_alive():
                process.kill()
        for pool in filter(None, self._pools):
            pool.shutdown(cancel_futures=True)

    def _pool(self, number: int) -> ProcessPoolExecutor:
        pool = self._pools[number] or ProcessPoolExecutor(1, self._spawner, _set_up_worker)
        self._pools[number] = pool
        return pool


_loading = threading.Lock()  # A worker's threads share what it has loaded.
_loaded: dict[str, Work] = {}  # By job.


def work_on(task: Task, job: str, worker: int | None, sources: Sequence[Source]) -> Reply:
    with collecting_warnings() as messages:
        with _loading:
            if job not in _loaded:
                for earlier in list(_loaded)[: 1 - _MOST_LOADED_JOBS]:
                    del _loaded[earlier]
                _loaded[job] = task.load_on(worker)
            work = _loaded[job]
        return Reply(list(work(sources)), messages)


def _set_up_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    set_up_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A new worker inherits this, and so leaves Ctrl-C to the job even while it starts."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]) if os.name == "posix" else None
    try:
        yield
    finally:
        if before is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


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
