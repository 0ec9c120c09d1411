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
Jobs = Annotated[int, typer.Option(min=0, help="Local workers, or 0 for one on every core.", rich_help_panel=_PANEL)]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a Dask cluster's workers.", rich_help_panel=_PANEL)
]
FORMAT = typer.Option("--format", help="By default, from the ending of -o.")
JOB_OPTIONS = ("inputs", "channel", "kind", "output", "overwrite", "jobs", "scheduler")

_INTERRUPTED = 130  # The exit status that shells give for Ctrl-C.


def run_task(
    context: typer.Context, kind: type["Task"], sources: Sequence["Source"], options: dict[str, Any], activity: str
) -> None:
    """The command must have all of JOB_OPTIONS."""
    from torchdecode.recognition.jobs.job import Job, choose_format

    given = context.params
    inputs = [Path(path) for path in given["inputs"]]
    output = Path(given["output"]) if given["output"] else None
    task = kind(choose_format(output, given["kind"], kind), options)
    interrupted = False
    with closing(Job(task, sources, output, inputs, overwrite=given["overwrite"])) as job:
        try:
            outcomes = job.run(given["jobs"], given["scheduler"])
            for outcome in console.with_progress(outcomes, len(job.remaining), activity):
                if isinstance(outcome, FileError):
                    console.report(outcome)
        except KeyboardInterrupt:
            interrupted = True

    summary = job.summary()
    is_watched = output or given["jobs"] != 1 or given["scheduler"] or sys.stderr.isatty()
    if interrupted or summary.resumed or ((len(sources) > 1 or summary.passed_over) and is_watched):
        can_resume = output and (interrupted or summary.failures)
        console.say(_describe(summary) + ("; run the same command to go on" if can_resume else ""))
    raise typer.Exit(_INTERRUPTED if interrupted else bool(summary.failures))


def _describe(summary: JobSummary) -> str:
    left = summary.recordings - summary.finished - summary.resumed - len(summary.failures)
    others = {"done before": summary.resumed, "failed": len(summary.failures), "left": left}
    counts = "".join(f", {count} {name}" for name, count in others.items() if count)
    files = "file" if summary.passed_over == 1 else "files"
    passed_over = f"; {summary.passed_over} other {files} passed over" if summary.passed_over else ""
    times = f"{console.clock(summary.audio_seconds)} of audio in {console.clock(summary.seconds)}"
    return f"{summary.finished} of {summary.recordings} recordings done{counts}; {times}{passed_over}"
