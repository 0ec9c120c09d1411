"""The workers of a Dask cluster. Dask places the work, and moves that of a worker that has gone."""

import asyncio
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import TorchdecodeError, reason
from torchdecode.base.progress import log
from torchdecode.base.storage.cache import source_digest
from torchdecode.recognition.jobs.tasks import Task
from torchdecode.recognition.jobs.workers import Reply, work_on

_TASKS_FOR_EACH_THREAD = 2  # So that none waits for the network.
_CONNECT_SECONDS = 15
_CENSUS_SECONDS = 1  # Between two lists of the workers.
_VERSION = "torchdecode:__version__"


class ClusterWorkers:
    """Dask gives up a task after several deaths, and blames all that ran beside it too. So each gets another try."""

    tries = 2
    are_apart = False

    def __init__(self, task: Task, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise TorchdecodeError("a scheduler needs Dask: install torchdecode[cluster]") from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise TorchdecodeError(f"cannot reach the scheduler at {address}: {reason(error)}") from None
        self.death: type[Exception] = distributed.KilledWorker
        self._task = task.with_absolute_paths()
        self._job = uuid.uuid4().hex
        self._threads: dict[str, int] | None = None  # Of each worker, by its address.
        self._counted = -float("inf")

    def capacity(self) -> int:
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            self._take_census()
        return max(_TASKS_FOR_EACH_THREAD * sum((self._threads or {}).values()), 1)

    def submit(self, sources: Sequence[Source]) -> Future[Reply]:
        absolute = [source._replace(path=os.path.abspath(source.path)) for source in sources]  # noqa: PTH100
        with self._scheduler_errors():
            remote = self._client.submit(_RemoteCall(self._task, self._job, absolute), pure=False)
            return asyncio.run_coroutine_threadsafe(self._reply(remote), self._client.loop.asyncio_loop)

    def close(self) -> None:
        self._client.close()

    async def _reply(self, remote: Any) -> Reply:
        """Dask's own executor leaves a future pending for good if the connection breaks while its result comes."""
        with self._scheduler_errors():
            failure = await remote.exception()
            reply: Reply = failure or await remote
        if failure:
            raise failure
        return reply

    def _take_census(self) -> None:
        with self._scheduler_errors():
            threads = self._client.nthreads()
        for address in threads.keys() - (self._threads or {}).keys():
            with suppress(OSError):  # It has gone again.
                self._check_version(address)
        if not threads and self._threads != {}:
            log.warning("Waiting for a worker to join the scheduler...")
        self._threads = threads
        self._counted = time.monotonic()

    def _check_version(self, address: str) -> None:
        """Another version could give other results for some of the recordings."""
        ours = resolve_name(_VERSION)
        try:
            theirs = self._client.run(resolve_name, _VERSION, workers=[address])[address]
            code = theirs == ours and self._client.run(source_digest, ".", workers=[address])[address]
            if code == source_digest("."):
                return
            has = f"torchdecode {theirs}" + " with other code" * (theirs == ours)
        except (ImportError, AttributeError):
            has = "no torchdecode, or an older one"
        raise TorchdecodeError(f"the worker {address} has {has}, and this is {ours}; install the same on both")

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
        self._code = source_digest(".")

    def __call__(self) -> Reply:
        if source_digest(".") != self._code:  # It got work before the census saw it.
            raise TorchdecodeError("a worker has joined that has another torchdecode; install the same on all")
        return work_on(*self._arguments)
