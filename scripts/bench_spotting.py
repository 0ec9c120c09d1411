"""Spot wake phrases beside PocketSphinx, each at the threshold that gives it no false alarm.

    python scripts/bench_spotting.py KEYWORDS BACKGROUND... [--lines odd|even|all] [--only SYSTEM...]

Each recording of KEYWORDS says one phrase, as its `text` file shows. The BACKGROUND folders say none of them. It also
times how late a live stream tells of a hit, and a list of a thousand phrases. Keep the machine otherwise idle.
"""

import argparse
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pocketsphinx
import torch
from bench_alignment import LINES, RATE
from bench_corpus import table

from torchdecode import Spotter, pronounce
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio
from torchdecode.results.files.transcripts import read_texts

PEER = "PocketSphinx"
SYSTEMS = ("en-us-neural", "en-us", PEER)
PEER_THRESHOLD = 1e-80  # So low that it lists its candidates.
LIVE_PIECE = RATE // 50

Scorer = Callable[[Path], list[tuple[str, float]]]  # A recording's candidates: their phrases and scores.


def our_scorer(phrases: list[str], model: str) -> Scorer:
    spotter = Spotter.load(phrases, model, threshold=0)
    return lambda file: [(hit.keyword, hit.confidence) for hit in spotter.spot(file)[0].hits]


def peer_scorer(phrases: list[str]) -> Scorer:
    """It gets our guesses for the words that its dictionary lacks."""
    decoder = pocketsphinx.Decoder(loglevel="FATAL", lm=None, kws_threshold=PEER_THRESHOLD)
    for word in pronounce(sorted({word for phrase in phrases for word in phrase.split()})):
        if word.guessed:
            decoder.add_word(word.word, word.phones[0])
    with tempfile.TemporaryDirectory() as scratch:
        (listed := Path(scratch, "phrases")).write_text("".join(f"{phrase}\n" for phrase in phrases))
        decoder.add_kws("phrases", str(listed))
    decoder.activate_search("phrases")

    def score(file: Path) -> list[tuple[str, float]]:
        decoder.start_utt()
        decoder.process_raw(as_pcm(file), full_utt=True)
        decoder.end_utt()
        return [(segment.word.strip(), segment.prob) for segment in decoder.seg() or ()]

    return score


def as_pcm(file: Path) -> bytes:
    return (load_audio(file, None, RATE) * 32768).clip(-32768, 32767).astype(np.int16).tobytes()


def misses(score: Scorer, said: dict[Path, str], background: list[Path]) -> dict[str, int]:
    false_alarms = [candidate for file in background for candidate in score(file)]
    missed = dict.fromkeys(sorted(set(said.values())), 0)
    for file, phrase in said.items():
        threshold = max((value for name, value in false_alarms if name == phrase), default=-1)
        missed[phrase] += not any(name == phrase and value > threshold for name, value in score(file))
    return missed


def live_delays(spotter: Spotter, files: list[Path]) -> Iterator[float]:
    """Yield how much audio had come after each hit's end when it was told."""
    samples = np.concatenate([load_audio(file, None, RATE) for file in files])
    stream = spotter.stream(RATE)
    for end in range(LIVE_PIECE, len(samples), LIVE_PIECE):
        yield from (end / RATE - hit.end for hit in stream.feed(samples[end - LIVE_PIECE : end]))


def print_long_list(folder: Path) -> None:
    words = " ".join(read_texts(folder / "text").values()).split()
    phrases = list(dict.fromkeys(" ".join(words[first : first + 2]) for first in range(0, len(words), 2)))[:1000]
    started = time.process_time()
    spotter = Spotter.load(phrases)
    loaded = time.process_time()
    seconds = sum(one.duration for one in spotter.spot(list(find_audio(folder))[:10]))
    speed = seconds / (time.process_time() - loaded)
    print(f"{len(phrases)} phrases with en-us: ready in {loaded - started:.1f} s, and {speed:.0f} times real time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("keywords", type=Path)
    parser.add_argument("background", type=Path, nargs="+")
    parser.add_argument("--lines", choices=LINES, default="odd", help="of KEYWORDS")
    parser.add_argument("--only", nargs="+", default=SYSTEMS, help="models, or PocketSphinx")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    files = {file.stem: file for file in find_audio(arguments.keywords)}
    lines = list(read_texts(arguments.keywords / "text").items())[LINES[arguments.lines]]
    said = {files[name]: text.lower() for name, text in lines}
    phrases = sorted(set(said.values()))
    background = [file for folder in arguments.background for file in find_audio(folder)]

    rows = []
    for system in arguments.only:
        score = peer_scorer(phrases) if system == PEER else our_scorer(phrases, system)
        started = time.process_time()
        missed = misses(score, said, background).values()
        rows.append((system, *missed, sum(missed), time.process_time() - started))
    table(f"Misses in {len(said)} recordings", ("", *phrases, "all", "CPU s"), rows)

    if "en-us" in arguments.only:
        delays = list(live_delays(Spotter.load(phrases), list(said)))
        median, latest = statistics.median(delays), max(delays)
        print(f"\nLive, with en-us: {len(delays)} hits, told {median:.2f} s after their ends, and at most {latest:.2f}")
        print_long_list(arguments.background[0])


if __name__ == "__main__":
    main()
