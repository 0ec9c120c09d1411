"""The formats that jobs write. A new one is its functions, and one more line in FORMATS."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torchdecode.base.files.ids import text_id
from torchdecode.results.files import alignments, subtitles, transcripts
from torchdecode.results.records import Alignment, Hit, Spotted, Transcript


class OutputFormat(NamedTuple):
    """Each function returns one recording's result. Where there is none, the format cannot hold that."""

    name: str
    endings: tuple[str, ...]  # An output with one of these, in any letter case, gets this format.
    transcript: Callable[[Transcript], str] | None = None
    nbest: Callable[[Transcript], str] | None = None  # For a transcript with its alternatives.
    alignment: Callable[[Alignment], str] | None = None
    phones: Callable[[Alignment], str] | None = None  # If it takes another form to show an alignment's phones.
    hits: Callable[[Spotted], str] | None = None
    cues: Callable[[Iterable[subtitles.Cue]], str] | None = None  # For those that a script already has.
    file_for_each: bool = False  # Whether each recording is a file of its own, with the first of the endings.
    ending_in_a_folder: str | None = None  # If each may be one, where the output is a folder.
    needs_graph: bool = False


def _format_slf(transcript: Transcript) -> str:
    from torchdecode.results.files.slf import format_slf  # It brings in Numba, which only a worker needs.

    return format_slf(transcript.graph, transcript.id)


def format_hit(hit: Hit) -> str:
    return f"{hit.start:.2f} {hit.end:.2f} {hit.confidence:.3f} {hit.keyword}"


def _format_hits(spotted: Spotted) -> str:
    return "\n".join(f"{text_id(spotted.id or '')} {format_hit(hit)}" for hit in spotted.hits)


def _subtitles(name: str, write: Callable[[Iterable[subtitles.Cue]], str]) -> OutputFormat:
    def of_result(result: Transcript | Alignment) -> str:
        return write(subtitles.cues_of(result))

    return OutputFormat(name, (f".{name}",), of_result, alignment=of_result, cues=write, file_for_each=True)


FORMATS = [
    OutputFormat("text", (), transcripts.format_text, nbest=transcripts.format_nbest, hits=_format_hits),
    OutputFormat(
        "jsonl",
        (".jsonl", ".json", ".ndjson"),
        transcripts.format_json,
        nbest=transcripts.format_json,
        alignment=transcripts.format_json,
        hits=transcripts.format_json,
    ),
    OutputFormat(
        "ctm", (".ctm",), alignments.format_ctm, alignment=alignments.format_ctm, phones=alignments.format_phone_ctm
    ),
    _subtitles("srt", subtitles.format_srt),
    _subtitles("vtt", subtitles.format_vtt),
    _subtitles("lrc", subtitles.format_lrc),
    OutputFormat("prose", (), transcripts.format_prose, ending_in_a_folder=".txt"),
    OutputFormat(
        "textgrid", (".TextGrid",), alignments.format_textgrid, alignment=alignments.format_textgrid, file_for_each=True
    ),
    OutputFormat("slf", (".slf",), _format_slf, file_for_each=True, needs_graph=True),
]


def format_named(name: str) -> OutputFormat:
    return next(one for one in FORMATS if one.name == name)


def format_ending_in(ending: str) -> OutputFormat | None:
    return next((one for one in FORMATS if ending.lower() in map(str.lower, one.endings)), None)


def transcript_formats() -> tuple[str, ...]:
    return tuple(one.name for one in FORMATS if one.transcript)


def nbest_formats() -> tuple[str, ...]:
    return tuple(one.name for one in FORMATS if one.nbest)


def alignment_formats() -> tuple[str, ...]:
    return tuple(one.name for one in FORMATS if one.alignment)


def hit_formats() -> tuple[str, ...]:
    return tuple(one.name for one in FORMATS if one.hits)
