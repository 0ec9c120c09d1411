"""Align a long recording to an imperfect text, and the same five times as long.

    python scripts/bench_alignment.py FOLDER STRANGE [--model NAME] [--lines odd|even|all] [--repeats 5]

FOLDER's recordings are joined into one. A tenth of their sentences are left out of the text, and as many from
STRANGE's `text` file are put in. Words are compared with where they start when each recording is aligned alone.
"""

import argparse
import json
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from bench_corpus import table
from bench_hmm import TORCHDECODE, measure

from torchdecode import Aligner
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio
from torchdecode.results.files.transcripts import read_texts

RATE = 16000
CHANGED_SHARE = 0.1
TOLERANCE = 0.1001  # Seconds.
LINES = {"odd": slice(0, None, 2), "even": slice(1, None, 2), "all": slice(None)}


class Problem(NamedTuple):
    samples: np.ndarray
    text: str
    starts: np.ndarray  # Of each word when its recording is aligned alone. NaN if nobody said it.
    unwritten: list[tuple[float, float]]


def make_problem(aligner: Aligner, folder: Path, strange: Path, lines: str, seed: int = 0) -> Problem:
    texts = list(read_texts(folder / "text").items())[LINES[lines]]
    files = {file.stem: file for file in find_audio(folder)}
    random = np.random.default_rng(seed)
    count = round(CHANGED_SHARE * len(texts))
    left_out, put_in = (set(random.choice(len(texts), count, replace=False)) for _ in range(2))
    strangers = iter(random.permutation(list(read_texts(strange / "text").values())[LINES[lines]]))
    recordings, sentences, starts, unwritten = [], [], [], []
    offset = 0.0
    for number, (name, text) in enumerate(texts):
        if number in put_in:
            sentences.append(next(strangers))
            starts += [np.nan] * len(sentences[-1].split())
        recordings.append(load_audio(files[name], None, RATE))
        words = aligner.align(recordings[-1], text, sample_rate=RATE).words
        if number in left_out:
            unwritten.append((offset + words[0].start, offset + words[-1].end))
        else:
            sentences.append(text)
            starts += [offset + word.start for word in words]
        offset += len(recordings[-1]) / RATE
    return Problem(np.concatenate(recordings), " ".join(sentences), np.array(starts), unwritten)


def judge(problem: Problem, result: dict[str, list[dict[str, float]]], repeats: int) -> list[str]:
    seconds = len(problem.samples) / RATE
    expected = np.concatenate([problem.starts + repeat * seconds for repeat in range(repeats)])
    starts, spoken = (np.array([word[field] for word in result["words"]]) for field in ("start", "spoken"))
    was_said = ~np.isnan(expected)
    in_place = spoken & (np.abs(starts - expected) < TOLERANCE)
    listed = sum(
        max(min(end, span["end"]) - max(start, span["start"]), 0)
        for start, end in problem.unwritten
        for span in result["unwritten"]
    )
    shares = (
        in_place[was_said].mean(),
        1 - spoken[~was_said].mean(),
        1 - spoken[was_said].mean(),
        listed / sum(end - start for start, end in problem.unwritten),
    )
    return [f"{100 * share:.1f}" for share in shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("strange", type=Path)
    parser.add_argument("--model", default="en-us")
    parser.add_argument("--lines", choices=LINES, default="odd")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    problem = make_problem(Aligner.load(arguments.model), arguments.folder, arguments.strange, arguments.lines)

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        audio, text = Path(scratch, "joined.flac"), Path(scratch, "joined.txt")
        for repeats in dict.fromkeys((1, arguments.repeats)):
            soundfile.write(audio, np.tile(problem.samples, repeats), RATE)
            text.write_text(" ".join([problem.text] * repeats))
            flags = ["--text", str(text), "--loose", "--format", "jsonl", "--model", arguments.model]
            cost, printed = measure(*TORCHDECODE, "align", str(audio), *flags)
            minutes = repeats * len(problem.samples) / RATE / 60
            shares = judge(problem, json.loads(printed), repeats)
            rows.append((f"{minutes:.1f}", *shares, f"{cost.cpu_seconds:.1f}", f"{cost.peak_megabytes:.0f}"))
    shares = ["in place", "unspoken flagged", "spoken flagged", "unwritten listed"]
    table("Percentages of words, and of unwritten time", ("minutes", *shares, "CPU s", "peak MB"), rows)


if __name__ == "__main__":
    main()
