"""torchdecode listen"""

import dataclasses
import json
import os
import shutil
import signal
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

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
from torchdecode.results.records import Hit, Transcript, Update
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
    encoding: Annotated[Literal["s16le", "mulaw", "alaw"], typer.Option(help="Likewise.")] = "s16le",
    pause: Annotated[float, typer.Option(help="Seconds that end an utterance.")] = DEFAULT_PAUSE,
    kind: Annotated[Format, typer.Option("--format", help="jsonl also has the words so far.")] = Format.text,
    keywords: Annotated[
        Path | None, typer.Option(help="Spot these. With --grammar or --lm, hear what follows.")
    ] = None,
    threshold: Threshold = DEFAULT_THRESHOLD,
    config: Config,
) -> None:
    """Decode mono audio from standard input as it arrives, and print each utterance."""
    if sys.stdin.isatty():
        raise ArgumentError("pipe PCM into this, as in: arecord -f S16_LE -r 16000 | torchdecode listen")
    if threshold != DEFAULT_THRESHOLD and not keywords:
        raise ArgumentError("--threshold goes with --keywords")
    if keywords and config.grammar is None and config.lm is None:
        others = [name for name in config.given() if name not in config.model_keywords()]
        others += ["pause"] * (pause != DEFAULT_PAUSE)
        if others:
            raise ArgumentError(f"--{others[0].replace('_', '-')} has no effect with --keywords alone")
        spotter = torchdecode.Spotter.load(keywords, threshold=threshold, **config.model_keywords())
        _spot(spotter, *read_pcm(_until_interrupted(), rate, encoding), kind)
        return
    from torchdecode.recognition.recognizer import Recognizer, load_parts

    recognizer = Recognizer(*load_parts(config))
    start = partial(recognizer.stream_after, keywords, threshold=threshold) if keywords else recognizer.stream
    rate, pieces = read_pcm(_until_interrupted(), rate, encoding)
    stream = start(rate, pause=pause, hotwords=config.hotwords)
    printer = _Printer(kind)
    for piece in pieces:
        printer.show(stream.feed(piece))
    printer.show(stream.finish())


def _spot(spotter: "torchdecode.Spotter", rate: int, pieces: Iterable[bytes], kind: Format) -> None:
    def show(new: Iterable[Hit]) -> None:
        for hit in new:
            print(format_json(hit) if kind == Format.jsonl else format_hit(hit), flush=True)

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
        for hit in update.hits if self._kind == Format.jsonl else ():
            print(format_json(hit), flush=True)
        for transcript in update.ended:
            self._count += 1
            self._shown = ("", "")
            self._status("")
            if self._kind == Format.jsonl:
                print(format_json(dataclasses.replace(transcript, id=str(self._count))), flush=True)
            else:
                self._print_text(transcript)
        if (update.stable, update.guess) != self._shown:
            self._shown = update.stable, update.guess
            self._status(" ".join(self._shown).strip())
            if self._kind == Format.jsonl:
                print(json.dumps({"stable": update.stable, "guess": update.guess}, ensure_ascii=False), flush=True)

    def _print_text(self, transcript: Transcript) -> None:
        if not transcript.matched:
            console.warn("no match in the grammar")
        if transcript.matched or transcript.text:
            print(transcript.text, flush=True)

    def _status(self, text: str) -> None:
        if self._kind == Format.text and sys.stderr.isatty():
            print("\r\x1b[K" + text[1 - shutil.get_terminal_size().columns :], end="", file=sys.stderr, flush=True)
