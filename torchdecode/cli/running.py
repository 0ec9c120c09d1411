"""What the commands that run a job share: its options, its progress and its summary."""

import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchdecode.base.errors import FileError
from torchdecode.cli import console
from torchdecode.results.records import JobSummary

if TYPE_CHECKING:
    from torchdecode.audio.sources.source import Source
    from torchdecode.recognition.jobs.tasks import Task

_PANEL = "Job"
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="A file or a folder. The same command then resumes.", rich_help_panel=_PANEL),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an output that is not this job's.", rich_help_panel=_PANEL)
]
Jobs = Annotated[int, typer.Option(min=1, help="Local workers, which take the GPUs in turn.", rich_help_panel=_PANEL)]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a Dask cluster's workers.", rich_help_panel=_PANEL)
]
FORMAT = typer.Option("--format", help="By default, from the ending of -o.")
JOB_OPTIONS = ("inputs", "channel", "kind", "output", "overwrite", "jobs", "scheduler")

_INTERRUPTED = 130


def run_task(
    context: typer.Context, kind: type["Task"], sources: Sequence["Source"], options: dict[str, Any], activity: str
) -> None:
    """The command must have all of JOB_OPTIONS."""
    from torchdecode.recognition.jobs.job import Job, choose_format

    inputs, _, given_format, output, overwrite, jobs, scheduler = map(context.params.__getitem__, JOB_OPTIONS)
    output = output and Path(output)
    task, status = kind(choose_format(output, given_format, kind.FORMATS), options), 0
    with closing(Job(task, sources, output, list(map(Path, inputs)), overwrite=overwrite)) as job:
        try:
            for outcome in console.with_progress(job.run(jobs, scheduler), len(job.remaining), activity):
                if isinstance(outcome, FileError):
                    console.report(outcome)
        except KeyboardInterrupt:
            status = _INTERRUPTED
    summary = job.summary()
    if status or (len(sources) > 1 and (output or jobs > 1 or scheduler or sys.stderr.isatty())) or summary.resumed:
        console.say(
            _describe(summary) + "; run the same command to go on" * bool(output and (status or summary.failures))
        )
    raise typer.Exit(status or bool(summary.failures))


def _describe(summary: JobSummary) -> str:
    left = summary.recordings - summary.finished - summary.resumed - len(summary.failures)
    others = {"done before": summary.resumed, "failed": len(summary.failures), "left": left}
    counts = "".join(f", {count} {name}" for name, count in others.items() if count)
    times = f"{console.clock(summary.audio_seconds)} of audio in {console.clock(summary.seconds)}"
    return f"{summary.finished} of {summary.recordings} recordings done{counts}; {times}"
