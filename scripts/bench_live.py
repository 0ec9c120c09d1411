"""Measure live use: spoken orders as files and as streams, and ordinary speech streamed against its files.

    python scripts/bench_live.py CORPORA [--models NAME...] [--lines odd|even|all] [--only PART...]

CORPORA holds the folders `commands`, `voices` and `keywords`. Audio is fed 20 ms at a time. A result's delay is the
audio that came after its last word, and the time that the call which gave it took. That word's end is found by
aligning with en-us-neural, since a transducer's own times are too coarse. Keep the machine otherwise idle.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from bench_alignment import LINES, RATE
from bench_corpus import table

from torchdecode import Aligner, Recognizer, Transcript, word_errors
from torchdecode.audio.read import load_audio
from torchdecode.audio.samples import Samples
from torchdecode.audio.sources.find import find_audio
from torchdecode.results.files.transcripts import read_texts

MODELS = ("en-us", "en-us-neural", "nvidia/parakeet-tdt-0.6b-v3")
PIECE = RATE // 50
SLOTS = {"size", "roast", "numberOfShots", "coffeeDrink", "milkAmount", "sugarAmount"}


class Heard(NamedTuple):
    transcript: Transcript
    arrival: float  # On the audio's clock. It is infinite if the result waited for the audio to end.


def recordings(folder: Path, lines: slice) -> list[tuple[Samples, str]]:
    files = {file.stem: file for file in find_audio(folder)}
    return [
        (load_audio(files[name], None, RATE), text) for name, text in list(read_texts(folder / "text").items())[lines]
    ]


def streamed(stream: Any, samples: Samples) -> Iterator[Heard]:
    for end in range(PIECE, len(samples) + PIECE, PIECE):
        started = time.perf_counter()
        for one in stream.feed(samples[end - PIECE : end]).ended:
            yield Heard(one, end / RATE + time.perf_counter() - started)
    yield from (Heard(one, np.inf) for one in stream.finish().ended)


def is_right(results: list[Transcript], order: str) -> bool:
    """There must be just one match, with all the slots and no other."""
    found = [{name: words for name, words in one.slots.items() if name in SLOTS} for one in results if one.matched]
    return found == [dict(slot.strip().split("=") for slot in order.split(";"))]


def commands(corpora: Path, model: str, lines: slice) -> dict[str, object]:
    recognizer = Recognizer.load(model, grammar=corpora / "commands" / "orders.gram")
    orders = recordings(corpora / "commands", lines)
    as_files = [is_right(recognizer.transcribe(samples, sample_rate=RATE), order) for samples, order in orders]
    list(streamed(recognizer.stream(RATE), orders[0][0]))  # Loads the kernels.
    started = time.process_time()
    heard = [list(streamed(recognizer.stream(RATE), samples)) for samples, _ in orders]
    speed = sum(len(samples) for samples, _ in orders) / RATE / (time.process_time() - started)
    aligner = Aligner.load("en-us-neural")
    delays = [
        one.arrival - aligner.align(samples, one.transcript.text, sample_rate=RATE).words[-1].end
        for own, (samples, _) in zip(heard, orders, strict=True)
        for one in own
        if one.transcript.matched
    ]
    return {
        "orders": len(orders),
        "right as files": sum(as_files),
        "streamed": sum(
            is_right([one.transcript for one in own], order) for own, (_, order) in zip(heard, orders, strict=True)
        ),
        "median delay": statistics.median(delays),
        "9 in 10 within": sorted(delays)[len(delays) * 9 // 10],
        "x real time": speed,
    }


def woken(corpora: Path, model: str, lines: slice) -> dict[str, object]:
    """Each order follows a wake phrase by a tenth of a second, and is then said again without one."""
    orders, wakes = recordings(corpora / "commands", lines), recordings(corpora / "keywords", lines)
    recognizer = Recognizer.load(model, grammar=corpora / "commands" / "orders.gram")
    right = 0
    for (samples, order), (wake, phrase) in zip(orders, wakes[::2], strict=False):
        loud_wake, loud_order = (np.flatnonzero(abs(one) > 0.1 * abs(one).max()) for one in (wake, samples))
        gain = abs(samples).max() / abs(wake).max()
        joined = np.r_[
            gain * wake[: loud_wake[-1] + RATE // 20], samples[max(loud_order[0] - RATE // 20, 0) :], samples
        ]
        right += is_right([one.transcript for one in streamed(recognizer.stream_after([phrase], RATE), joined)], order)
    return {"orders": min(len(orders), len(wakes[::2])), "right, and heard once": right}


def voices(corpora: Path, model: str, lines: slice) -> dict[str, object]:
    recognizer = Recognizer.load(model)
    speech = recordings(corpora / "voices", lines)
    said = {str(number): text for number, (_, text) in enumerate(speech)}

    def wer(results: list[list[Transcript]]) -> float:
        heard = {name: " ".join(one.text for one in own) for name, own in zip(said, results, strict=True)}
        return word_errors(said, heard, english=True).wer

    as_files = wer([recognizer.transcribe(samples, sample_rate=RATE) for samples, _ in speech])
    started = time.process_time()
    live = wer([[one.transcript for one in streamed(recognizer.stream(RATE), samples)] for samples, _ in speech])
    speed = sum(len(samples) for samples, _ in speech) / RATE / (time.process_time() - started)
    return {"WER as files": as_files, "streamed": live, "x real time": speed}


PARTS = {part.__name__: part for part in (commands, woken, voices)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpora", metavar="CORPORA", type=Path)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--lines", choices=LINES, default="odd")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in arguments.only:
        results = {model: PARTS[name](arguments.corpora, model, LINES[arguments.lines]) for model in arguments.models}
        header = next(iter(results.values()))
        table(
            f"{name}, {arguments.lines} lines",
            ("", *header),
            [(model, *row.values()) for model, row in results.items()],
        )


if __name__ == "__main__":
    main()
