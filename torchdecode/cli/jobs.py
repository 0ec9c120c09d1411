"""The commands that run a job over recordings: transcribe, isolated, align and spot."""

import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from torchdecode.base.defaults import DEFAULT, DEFAULT_THRESHOLD
from torchdecode.base.errors import FileError
from torchdecode.cli import console
from torchdecode.cli.flags import as_typed, config_flags, search_flags
from torchdecode.cli.lm import LM_HELP
from torchdecode.cli.options import (
    CONFIG_FLAGS,
    AlignmentFormat,
    Channel,
    ChannelOrEach,
    Encoder,
    HitFormat,
    Hmm,
    Inputs,
    IsolatedSearchName,
    Lexicon,
    NbestFormat,
    Threshold,
    TranscriptFormat,
)
from torchdecode.recognition.config import Config
from torchdecode.results.records import JobSummary
from torchdecode.search.choice import all_settings, settings_in_force
from torchdecode.search.isolated.options import SyllabicOptions
from torchdecode.search.options import SearchOptions

if TYPE_CHECKING:  # They would bring in NumPy, which `--help` should not wait for.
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

_INTERRUPTED = 130  # The exit status that shells give for Ctrl-C.


class JobFlags(NamedTuple):
    inputs: list[Path]
    output: Path | None
    overwrite: bool
    jobs: int
    scheduler: str | None


def run_task(task: "Task", sources: Sequence["Source"], flags: JobFlags, activity: str) -> None:
    from torchdecode.recognition.jobs.job import Job

    inputs, output, overwrite, jobs, scheduler = flags
    interrupted = False
    with closing(Job(task, sources, output, inputs, overwrite=overwrite)) as job:
        try:
            outcomes = job.run(jobs, scheduler)
            for outcome in console.with_progress(outcomes, len(job.remaining), activity):
                if isinstance(outcome, FileError):
                    console.report(outcome)
        except KeyboardInterrupt:
            interrupted = True

    summary = job.summary()
    is_watched = output or jobs != 1 or scheduler or sys.stderr.isatty()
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


@search_flags(all_settings())
@config_flags(*CONFIG_FLAGS)
def transcribe(
    inputs: Inputs,
    *,
    channel: ChannelOrEach = None,
    config: Config,
    show_settings: Annotated[
        bool, typer.Option("--show-settings", help="Print the settings in force, and stop.", rich_help_panel="Search")
    ] = False,
    kind: Annotated[TranscriptFormat | None, FORMAT] = None,
    output: Output = None,
    overwrite: Overwrite = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Print the words spoken in each recording. For several subtitles, TextGrids or word graphs, -o names a folder."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Transcribe

    task = Transcribe(**vars(config), format=Transcribe.choose_format(output, kind))
    if show_settings:
        _show_settings(task)
    else:
        sources = find_sources(inputs, channel, may_be_each=True)
        run_task(task, sources, JobFlags(inputs, output, overwrite, jobs, scheduler), "Transcribing")


def _show_settings(config: Config) -> None:
    from torchdecode.recognition.decoder import decoder_for_tokens
    from torchdecode.recognition.recognizer import load_parts

    decoder = load_parts(config)[1] if config.tokens is None else decoder_for_tokens(config)
    options = (config.hotwords and decoder.options.with_hotwords) or decoder.options
    for name, value in settings_in_force(decoder.space, options).items():
        print(f"{name}={as_typed(value)}")


@search_flags(SyllabicOptions.settings())
def isolated(
    inputs: Inputs,
    *,
    channel: Channel = None,
    model: Hmm = DEFAULT,
    encoder: Encoder = None,
    lexicon: Lexicon = None,
    lm: Annotated[str | None, typer.Option(help=f"Picks a sentence through the lists. {LM_HELP}")] = None,
    lm_weight: Annotated[float, typer.Option(help="How much that LM counts.")] = SearchOptions.lm_weight,
    search: Annotated[IsolatedSearchName, typer.Option(help="exhaustive scores every word, and is slow.")] = "syllabic",
    nbest: Annotated[int, typer.Option(min=1, help="Sentences to list; in jsonl, also candidates for each word.")] = 1,
    kind: Annotated[NbestFormat | None, FORMAT] = None,
    output: Output = None,
    overwrite: Overwrite = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    settings: dict[str, Any],
) -> None:
    """Recognise single words, or words with pauses between them, out of a whole lexicon."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Isolated

    task = Isolated(
        model=model,
        encoder=encoder,
        lexicon=lexicon,
        lm=lm,
        lm_weight=lm_weight,
        search=search,
        settings=settings,
        nbest=nbest,
        format=Isolated.choose_format(output, kind),
    )
    run_task(task, find_sources(inputs, channel), JobFlags(inputs, output, overwrite, jobs, scheduler), "Recognising")


@config_flags()
def align(
    inputs: Inputs,
    *,
    text: Annotated[Path, typer.Option(help="Transcripts with ids, or one recording's plain text or subtitles.")],
    loose: Annotated[bool, typer.Option("--loose", help="The text may lack speech, and hold unspoken words.")] = False,
    channel: Channel = None,
    config: Config,
    phones: Annotated[bool, typer.Option("--phones", help="List phones in CTM, not words.")] = False,
    kind: Annotated[AlignmentFormat | None, FORMAT] = None,
    output: Output = None,
    overwrite: Overwrite = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Print when each word and phone of a text was said. For several subtitles or TextGrids, -o names a folder."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Align

    sources = find_sources(inputs, channel)
    task = Align(
        **config.model_keywords(),
        text=text,
        lone=sources[0] if len(sources) == 1 else None,
        loose=loose,
        phones=phones,
        format=Align.choose_format(output, kind),
    )
    run_task(task, sources, JobFlags(inputs, output, overwrite, jobs, scheduler), "Aligning")


@config_flags()
def spot(
    inputs: Inputs,
    *,
    keywords: Annotated[Path, typer.Option(help="A word or a phrase on each line.")],
    threshold: Threshold = DEFAULT_THRESHOLD,
    channel: Channel = None,
    config: Config,
    kind: Annotated[HitFormat | None, FORMAT] = None,
    output: Output = None,
    overwrite: Overwrite = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Print where keywords are said: the recording, the start, the end, the confidence and the keyword."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Spot

    task = Spot(
        **config.model_keywords(),
        keywords=keywords,
        threshold=threshold,
        format=Spot.choose_format(output, kind),
    )
    run_task(task, find_sources(inputs, channel), JobFlags(inputs, output, overwrite, jobs, scheduler), "Spotting")
