"""The workers of a Dask cluster.

Each task is tied to one worker. Otherwise Dask would try a fatal recording again beside others, and blame them all.
"""

import asyncio
import logging
import os
import pkgutil
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import TorchdecodeError, reason
from torchdecode.base.storage.cache import source_digest
from torchdecode.recognition.jobs.tasks import Task
from torchdecode.recognition.jobs.workers import Reply, work_on

log = logging.getLogger("torchdecode")

_TASKS_FOR_EACH_THREAD = 2  # So that none waits for the network.
_CONNECT_SECONDS = 15
_CENSUS_SECONDS = 1  # Between two lists of the workers.
_VERSION = "torchdecode:__version__"


class WorkerLost(Exception):
    pass


@dataclass
class _Call:
    sources: Sequence[Source]
    is_alone: bool
    reply: Future[Reply] = field(default_factory=Future)
    remote: Any = None  # Dask's future.


@dataclass
class _Worker:
    room: int
    calls: list[_Call] = field(default_factory=list)

    def has_room_for(self, call: _Call) -> bool:
        if call.is_alone or any(other.is_alone for other in self.calls):
            return not self.calls
        return len(self.calls) < self.room


class ClusterWorkers:
    death: type[Exception] = WorkerLost

    def __init__(self, task: Task, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise TorchdecodeError("a scheduler needs Dask: install torchdecode[cluster]") from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise TorchdecodeError(f"cannot reach the scheduler at {address}: {reason(error)}") from None
        self._killed = distributed.KilledWorker
        self._task = task.from_anywhere()
        self._job = uuid.uuid4().hex
        self._workers: dict[str, _Worker] = {}  # By address.
        self._waiting: deque[_Call] = deque()
        self._counted = -float("inf")
        self._is_idle = False

    def capacity(self) -> int:
        self._hand_out()
        return max(sum(worker.room for worker in self._workers.values()), 1)

    def submit(self, sources: Sequence[Source], *, alone: bool = False) -> Future[Reply]:
        absolute = [source._replace(path=os.path.abspath(source.path)) for source in sources]  # noqa: PTH100
        self._waiting.append(call := _Call(absolute, alone))
        self._hand_out()
        return call.reply

    def close(self) -> None:
        self._client.close()

    def _hand_out(self) -> None:
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            self._take_census()
        for worker in self._workers.values():
            worker.calls = [call for call in worker.calls if not call.reply.done()]
        while self._waiting:
            free = [address for address, worker in self._workers.items() if worker.has_room_for(self._waiting[0])]
            if not free:
                return
            self._start(self._waiting.popleft(), min(free, key=lambda address: len(self._workers[address].calls)))

    def _take_census(self) -> None:
        with self._scheduler_errors():
            threads = self._client.nthreads()
        for address in self._workers.keys() - threads.keys():
            for call in self._workers.pop(address).calls:
                with suppress(InvalidStateError):
                    call.reply.set_exception(WorkerLost())
                with self._scheduler_errors():
                    call.remote.cancel()
        for address in threads.keys() - self._workers.keys():
            with suppress(OSError):  # It has gone again.
                self._check_version(address)
                self._workers[address] = _Worker(_TASKS_FOR_EACH_THREAD * threads[address])
        if not (threads or self._is_idle):
            log.warning("Waiting for a worker to join the scheduler...")
        self._is_idle = not threads
        self._counted = time.monotonic()

    def _check_version(self, address: str) -> None:
        """Another version could give other results for some of the recordings."""
        ours = pkgutil.resolve_name(_VERSION)
        try:
            theirs = self._client.run(pkgutil.resolve_name, _VERSION, workers=[address])[address]
            if theirs == ours and self._client.run(source_digest, ".", workers=[address])[address] == source_digest(
                "."
            ):
                return
            has = f"torchdecode {theirs}" + " with other code" * (theirs == ours)
        except (ImportError, AttributeError):
            has = "no torchdecode, or an older one"
        raise TorchdecodeError(f"the worker {address} has {has}, and this is {ours}; install the same on both")

    def _start(self, call: _Call, address: str) -> None:
        with self._scheduler_errors():
            work = _RemoteCall(self._task, self._job, call.sources)
            call.remote = self._client.submit(work, pure=False, workers=[address])
            asyncio.run_coroutine_threadsafe(self._deliver(call), self._client.loop.asyncio_loop)
        self._workers[address].calls.append(call)

    async def _deliver(self, call: _Call) -> None:
        """Dask's own executor leaves a future pending for good if the connection breaks while its result comes."""
        with suppress(InvalidStateError):  # Its worker was given up before.
            try:
                with self._scheduler_errors():
                    failure = await call.remote.exception()
                    reply = None if failure else await call.remote
            except TorchdecodeError as error:
                failure = error
            if failure or reply is None:
                call.reply.set_exception(WorkerLost() if isinstance(failure, self._killed) else failure)
            else:
                call.reply.set_result(reply)

    @contextmanager
    def _scheduler_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Dask has many for a closed connection.
            raise TorchdecodeError("lost the scheduler: " + reason(error).partition("\n")[0]) from None


class _RemoteCall:
    """Dask takes a task's tuples and lists apart, but not a callable."""

    def __init__(self, task: Task, job: str, sources: Sequence[Source]) -> None:
        self._arguments = task, job, None, sources

    def __call__(self) -> Reply:
        return work_on(*self._arguments)
