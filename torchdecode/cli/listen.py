"""torchdecode listen"""

import dataclasses
import json
import os
import shutil
import signal
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import torchdecode
from torchdecode.audio.pcm import read_pcm
from torchdecode.base.defaults import DEFAULT_PAUSE, DEFAULT_THRESHOLD
from torchdecode.base.errors import ArgumentError
from torchdecode.cli import console
from torchdecode.cli.flags import config_flags, search_flags
from torchdecode.cli.options import Threshold
from torchdecode.recognition.config import Config
from torchdecode.results.files.formats import format_hit
from torchdecode.results.files.transcripts import format_json
from torchdecode.results.records import Hit, Update
from torchdecode.search.options import BeamOptions

_READ_BYTES = 1 << 14  # At most: half a second at 16 kHz.


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"


@search_flags(BeamOptions.settings(), ["lm_weight", "word_bonus", "beam", "max_hypotheses", "tolerance"])
@config_flags("lm", "grammar", "adaptation", "hotwords", "preset")
def listen(
    *,
    rate: Annotated[int, typer.Option(help="In Hz. A WAV header states its own.")] = 16000,
    pause: Annotated[float, typer.Option(help="Seconds that end an utterance.")] = DEFAULT_PAUSE,
    kind: Annotated[Format, typer.Option("--format", help="jsonl also has the words so far.")] = Format.text,
    keywords: Annotated[Path | None, typer.Option(help="Print only where these are said, as spot does.")] = None,
    threshold: Threshold = DEFAULT_THRESHOLD,
    config: Config,
) -> None:
    """Decode mono 16-bit little-endian PCM from standard input as it arrives, and print each utterance."""
    if sys.stdin.isatty():
        raise ArgumentError("pipe PCM into this, as in: arecord -f S16_LE -r 16000 | torchdecode listen")
    if keywords:
        others = [name for name in config.given() if name not in config.model_keywords()]
        others += ["pause"] * (pause != DEFAULT_PAUSE)
        if others:
            raise ArgumentError(f"--{others[0].replace('_', '-')} has no effect with --keywords")
        _spot(torchdecode.Spotter.load(keywords, threshold=threshold, **config.model_keywords()), rate, kind)
    elif threshold != DEFAULT_THRESHOLD:
        raise ArgumentError("--threshold goes with --keywords")
    else:
        _transcribe(config, rate, pause, kind)


def _transcribe(config: Config, rate: int, pause: float, kind: Format) -> None:
    from torchdecode.recognition.recognizer import Recognizer, load_parts

    recognizer = Recognizer(*load_parts(config))
    rate, pieces = read_pcm(_until_interrupted(), rate)
    stream = recognizer.stream(rate, pause=pause, hotwords=config.hotwords)
    printer = _Printer(kind)
    for piece in pieces:
        printer.show(stream.feed(piece))
    printer.show(stream.finish())


def _spot(spotter: "torchdecode.Spotter", rate: int, kind: Format) -> None:
    def show(new: Iterable[Hit]) -> None:
        for hit in new:
            print(format_json(hit) if kind == Format.jsonl else format_hit(hit), flush=True)

    rate, pieces = read_pcm(_until_interrupted(), rate)
    stream = spotter.stream(rate)
    for piece in pieces:
        show(stream.feed(piece))
    show(stream.finish())


def _until_interrupted() -> Iterator[bytes]:
    """Ctrl-C puts an empty file in the input's place, so that the last utterance is still finished."""
    signal.signal(signal.SIGINT, lambda *_: os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno()))
    return iter(lambda: os.read(sys.stdin.fileno(), _READ_BYTES), b"")


class _Printer:
    def __init__(self, kind: Format) -> None:
        self._kind = kind
        self._count = 0
        self._shown = ("", "")

    def show(self, update: Update) -> None:
        for transcript in update.ended:
            self._count += 1
            self._shown = ("", "")
            self._status("")
            if self._kind == Format.jsonl:
                print(format_json(dataclasses.replace(transcript, id=str(self._count))), flush=True)
            elif transcript.matched:
                print(transcript.text, flush=True)
            else:
                console.warn("no match in the grammar")
        if (update.stable, update.guess) != self._shown:
            self._shown = update.stable, update.guess
            self._status(" ".join(self._shown).strip())
            if self._kind == Format.jsonl:
                print(json.dumps({"stable": update.stable, "guess": update.guess}, ensure_ascii=False), flush=True)

    def _status(self, text: str) -> None:
        if self._kind == Format.text and sys.stderr.isatty():
            print("\r\x1b[K" + text[1 - shutil.get_terminal_size().columns :], end="", file=sys.stderr, flush=True)
