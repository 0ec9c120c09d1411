"""torchdecode isolated"""

from typing import Annotated, Any

import typer

from torchdecode.base.defaults import DEFAULT
from torchdecode.cli import running
from torchdecode.cli.choices import IsolatedSearchName, NbestFormat
from torchdecode.cli.flags import search_flags
from torchdecode.cli.inputs import Channel, Encoder, Hmm, Inputs, Lexicon, given_options
from torchdecode.cli.lm import LM_HELP
from torchdecode.search.isolated.options import SyllabicOptions
from torchdecode.search.options import SearchOptions


@search_flags(SyllabicOptions.settings())
def isolated(
    context: typer.Context,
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
    kind: Annotated[NbestFormat | None, running.FORMAT] = None,
    output: running.Output = None,
    overwrite: running.Overwrite = False,
    jobs: running.Jobs = 1,
    scheduler: running.Scheduler = None,
    settings: dict[str, Any],
) -> None:
    """Recognise single words, or words with pauses between them, out of a whole lexicon."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Isolated

    options = given_options(context, running.JOB_OPTIONS) | settings
    running.run_task(context, Isolated, find_sources(inputs, channel), options, "Recognising")
