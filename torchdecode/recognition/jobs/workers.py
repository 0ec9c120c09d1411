"""Other processes that do a job's work, and those on this machine."""

import multiprocessing
import multiprocessing.context
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import TorchdecodeWarning
from torchdecode.recognition.jobs.tasks import Outcome, Task, Work


class Reply(NamedTuple):
    outcomes: list[Outcome]
    warnings: list[str]


class Workers(Protocol):
    death: type[Exception]  # What a future raises if its worker died.

    def capacity(self) -> int:
        """Return how many groups of recordings may be in flight."""

    def submit(self, sources: Sequence[Source], *, alone: bool = False) -> Future[Reply]:
        """alone: give its worker nothing else meanwhile, so that a death has only one suspect."""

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

    def __init__(self, task: Task, count: int) -> None:
        self._task = task
        self._spawner = _Spawner()
        self._pools: list[ProcessPoolExecutor | None] = [None] * count
        self._latest: list[Future[Reply] | None] = [None] * count

    def capacity(self) -> int:
        return len(self._pools)

    def submit(self, sources: Sequence[Source], *, alone: bool = False) -> Future[Reply]:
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


class _LoadedJobs:
    """What a worker keeps between calls: the latest jobs' models, which its threads share."""

    MOST_JOBS = 2

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.loaded: dict[str, Work] = {}
        self.heard = ContextVar[list[str]]("heard")  # A call's warnings. Its reading threads inherit the list.
        self._shown = warnings.showwarning

    def work(self, task: Task, job: str, worker: int | None) -> Work:
        with self.lock:
            if not self.loaded:
                warnings.filterwarnings("always", category=TorchdecodeWarning)
                warnings.showwarning = self._hear
            if job not in self.loaded:
                latest = dict(list(self.loaded.items())[1 - self.MOST_JOBS :])
                self.loaded = latest | {job: task.load(worker)}
            return self.loaded[job]

    def _hear(self, message: Warning | str, *details: Any, **more: Any) -> None:
        heard = self.heard.get(None)
        if isinstance(message, TorchdecodeWarning) and heard is not None:
            heard.append(str(message))
        else:
            self._shown(message, *details, **more)


_loaded_jobs = _LoadedJobs()


def work_on(task: Task, job: str, worker: int | None, sources: Sequence[Source]) -> Reply:
    messages: list[str] = []
    _loaded_jobs.heard.set(messages)
    return Reply(list(_loaded_jobs.work(task, job, worker)(sources)), messages)


def _set_up_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    os.environ.setdefault("OMP_NUM_THREADS", "1")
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
