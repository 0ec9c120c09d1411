"""One run of a task over its inputs."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from torchdecode.audio.sources import Sources, find_sources
from torchdecode.audio.sources.find import AUDIO_SUFFIXES
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import EACH, Channel, PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.recognition.jobs import outputs
from torchdecode.recognition.jobs.cluster import ClusterWorkers
from torchdecode.recognition.jobs.shares import dispatch_sharing
from torchdecode.recognition.jobs.tasks import Outcome, Task, Transcribe
from torchdecode.recognition.jobs.workers import LocalWorkers, dispatch
from torchdecode.results.files.formats import format_named
from torchdecode.results.records import JobSummary

_MOST_JOBS = 1024  # More is surely a slip, and each is a process with a model of its own.


def run_job(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    format: str | None = None,
    channel: Channel = None,
    jobs: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> JobSummary:
    """Transcribe to a file or a folder, as the command does, and go on from where an earlier call stopped.

    jobs: local workers, or 0 for one on every core.
    options: hotwords and nbest, and those of `Recognizer.load`; or with `tokens`, those of `Decoder.ctc`.
    """
    given = {name: value for name, value in options.items() if value is not None}
    task = Transcribe.of(given, format=Transcribe.choose_format(Path(output), format))
    paths = _listed(inputs)
    sources = find_sources(paths, channel, may_be_each=True)
    with closing(Job(task, sources, Path(output), paths, overwrite=overwrite)) as job:
        for _ in job.run(jobs, scheduler):
            pass
    return job.summary()


class Job:
    """Checks the output against what is to be done. Close it, also after an error."""

    def __init__(
        self, task: Task, sources: Sequence[Source], output: Path | None, inputs: Sequence[Path], *, overwrite: bool
    ) -> None:
        self._task = task
        self._total = len(sources)
        self._passed_over = sources.passed_over if isinstance(sources, Sources) else 0
        self._started = time.monotonic()
        self._finished = 0
        self._audio_seconds = 0.0
        self._failures: dict[str, FileError] = {}
        self._resources = ExitStack()
        if output:
            _refuse_to_overwrite(output, [*inputs, *task.files().values()])
        self._output = self._resources.enter_context(closing(_open_output(task, sources, output, overwrite)))
        self.remaining = self._output.remaining

    def run(self, jobs: int, scheduler: str | None) -> Iterator[Outcome]:
        """Yield each remaining recording's outcome, once it is safe."""
        for source, outcome in self._outcomes(jobs, scheduler):
            if isinstance(outcome, FileError):
                self._failures[source.id] = outcome
                self._output.write(source, None)
            else:
                self._output.write(source, outcome.text)
                self._finished += 1
                self._audio_seconds += outcome.seconds
            yield outcome

    def close(self) -> None:
        self._resources.close()

    def summary(self) -> JobSummary:
        return JobSummary(
            recordings=self._total,
            finished=self._finished,
            resumed=self._total - len(self.remaining),
            failures=self._failures,
            passed_over=self._passed_over,
            audio_seconds=self._audio_seconds,
            seconds=time.monotonic() - self._started,
        )

    def _outcomes(self, jobs: int, scheduler: str | None) -> Iterable[tuple[Source, Outcome]]:
        if not (isinstance(jobs, Integral) and 0 <= jobs <= _MOST_JOBS):
            raise ArgumentError(f"jobs must be a whole number up to {_MOST_JOBS}, or 0 for every core, got {jobs!r}")
        if scheduler and jobs != 1:
            raise ArgumentError("a scheduler has its own workers, so give either it or jobs")
        if not jobs:
            from joblib import cpu_count  # It heeds an affinity mask and a container's quota.

            jobs = cpu_count()
        task = self._task
        if not self.remaining:
            return ()
        if jobs == 1 and not scheduler:
            return zip(self.remaining, task.load()(self.remaining), strict=True)
        workers = ClusterWorkers(task, scheduler) if scheduler else LocalWorkers(task, jobs)
        self._resources.callback(workers.close)
        if isinstance(task, Transcribe) and task.tokens is None and not scheduler:
            return self._resources.enter_context(closing(dispatch_sharing(task, workers, self.remaining)))
        return dispatch(workers, self.remaining, task.group_size(len(self.remaining) / workers.capacity()))


def _listed(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    several: Any = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    try:
        return list(map(Path, several))
    except TypeError:
        raise ArgumentError("a job's inputs must be paths of files, folders or manifests") from None


def _open_output(task: Task, sources: Sequence[Source], path: Path | None, overwrite: bool) -> outputs.Output:
    output = format_named(task.format)
    if output.needs_graph and any(source.channel == EACH for source in sources):
        raise ArgumentError(f"the turns of several channels have no word graph, so the format cannot be {task.format}")
    ending = output.endings[0] if output.file_for_each else output.ending_in_a_folder
    if ending and path and (path.is_dir() or not (path.suffix or path.exists())):
        return outputs.Folder(path, ending, sources, task, overwrite)
    if output.file_for_each and len(sources) > 1:
        raise ArgumentError(f"{len(sources)} recordings make as many {ending} files, so -o must name a folder")
    if path and path.is_dir():
        raise FileError(path, f"it is a folder, but the format {task.format} makes one file")
    if path is None or _is_stream(path):
        return outputs.Pipe(path, sources)
    return outputs.OneFile(path, sources, task, overwrite)


def _is_stream(path: Path) -> bool:
    """/dev/stdout counts too where it leads to a file."""
    return (path.exists() and not path.is_file()) or path.parent in (Path("/dev"), Path("/dev/fd"))


def _refuse_to_overwrite(path: Path, inputs: Iterable[Path]) -> None:
    if path.suffix.lower() in AUDIO_SUFFIXES:
        raise FileError(path, "the output is text, but this names an audio file")
    for other in inputs:
        with suppress(OSError):
            if path.is_file() and path.samefile(other):
                raise FileError(path, "the output would overwrite an input")
