"""Time building a grammar of 1,000 phrases, and count how often speech inside and outside a grammar is a match.

    python scripts/bench_grammars.py SENTENCES FOLDER... [--model NAME]

SENTENCES is a text whose lines' first four words make the phrases. Each FOLDER holds audio files and a `text` file of
`ID word word ...` lines. Its odd-numbered lines, up to 100, are dealt into two grammars; each recording meets both.
"""

import argparse
import itertools
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from bench_corpus import table

from torchdecode import TorchdecodeWarning
from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT
from torchdecode.base.files.text import read_lines
from torchdecode.recognition.config import Config
from torchdecode.recognition.decoder import decoder_for
from torchdecode.results.files.transcripts import read_texts
from torchdecode.training.tune import score_once


def time_building(model: AcousticModel, path: Path) -> None:
    phrases = list(dict.fromkeys(" ".join(line.split()[:4]) for _, line in read_lines(path)))
    seconds = []
    decoder_for(model, Config(grammar=["yes"]))  # Reads the lexicon into the cache.
    for first in range(0, min(len(phrases) - 999, 5000), 1000):
        started = time.process_time()
        decoder_for(model, Config(grammar=phrases[first : first + 1000]))
        seconds.append(time.process_time() - started)
    print(f"1,000 phrases are ready in {statistics.median(seconds):.2f} s, and at worst {max(seconds):.2f} s")


def count_matches(model: AcousticModel, folder: Path) -> tuple[Any, ...]:
    texts = dict(list(read_texts(folder / "text").items())[:200:2])
    files = {file.stem: file for file in find_audio(folder)}
    halves = [list(texts.values())[n::2] for n in (0, 1)]
    decoders = [decoder_for(model, Config(grammar=half)) for half in halves]
    inside = []
    outside = []
    for name, text in texts.items():
        scores = score_once(model, files[name]).inputs
        for half, decoder in zip(halves, decoders, strict=True):
            (result,) = decoder.decode(scores)
            if text in half:
                inside.append("right" if result.text == text else "wrong" if result.matched else "no match")
            else:
                outside.append(not result.matched)
    shares = (100 * inside.count(kind) / len(inside) for kind in ("right", "wrong", "no match"))
    return folder.name, *shares, 100 * statistics.fmean(outside)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sentences", metavar="SENTENCES", type=Path)
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="*")
    parser.add_argument("--model", default=DEFAULT)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorchdecodeWarning)
    torch.set_num_threads(1)
    time_building(model := load_model(arguments.model), arguments.sentences)
    rows = map(count_matches, itertools.repeat(model), arguments.folders)
    table("Matches, %", ("", "inside: right", "wrong", "no match", "outside: no match"), rows)


if __name__ == "__main__":
    main()
