"""Measure long recordings, streaming, workers, resuming after kills, and a huge manifest.

    python scripts/bench_jobs.py FOLDER [--only PART...]

FOLDER holds 16 kHz mono audio files and a `text` file of `ID word word ...` lines. Keep the machine otherwise idle.
"""

import argparse
import itertools
import math
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import soundfile
import torch
from bench_corpus import table
from bench_hmm import TORCHDECODE, measure

from torchdecode import Recognizer, word_errors
from torchdecode.audio.sources.find import find_audio
from torchdecode.results.files.transcripts import read_texts

PARTS = ("long", "streaming", "workers", "kills", "manifest")
RATE = 16000
JOINED = 30
KILLS = 20
ROUNDS = 5


class Bench:
    def __init__(self, folder: Path, scratch: Path) -> None:
        self.texts = read_texts(folder / "text")
        self.scratch = scratch
        self.files = {file.stem: file.absolute() for file in find_audio(folder)}
        self.samples = {name: soundfile.read(self.files[name], dtype="int16")[0] for name in self.texts}
        self.recognizer = Recognizer.load()
        self.apart = {name: self.recognizer.transcribe(self.files[name])[0].text for name in self.texts}

    def listing(self, lines: int) -> Path:
        files = enumerate(itertools.islice(itertools.cycle(self.files.values()), lines))
        (path := self.scratch / "wav.scp").write_text("".join(f"r{number} {file}\n" for number, file in files))
        return path

    def long(self) -> None:
        rows = []
        first = list(self.texts)[:JOINED]
        odd = list(self.texts)[::2][:JOINED]
        for label, names in (("the first", first), ("ten times over", first * 10), ("odd lines", odd)):
            samples = np.concatenate([self.samples[name] for name in names])
            soundfile.write(path := self.scratch / "long.flac", samples, RATE)
            cost, printed = measure(*TORCHDECODE, "transcribe", path)
            said, apart = (" ".join(side[name] for name in names) for side in (self.texts, self.apart))
            wers = (word_errors({"": said}, {"": heard}).wer for heard in (apart, printed.removeprefix("long")))
            rows.append((label, len(samples) / RATE / 60, *wers, cost.cpu_seconds, cost.peak_megabytes))
        table(f"{JOINED} recordings joined", ("", "minutes", "WER apart", "joined", "CPU s", "peak MB"), rows)

    def streaming(self) -> None:
        heard = {}
        waits = []
        started = time.process_time()
        for name, samples in self.samples.items():
            stream = self.recognizer.stream(RATE)
            updates = []
            for first in range(0, len(samples), RATE // 10):
                last_began = time.perf_counter()
                updates.append(stream.feed(samples[first : first + RATE // 10]))
            updates.append(stream.finish())
            waits.append(1000 * (time.perf_counter() - last_began))
            heard[name] = " ".join(one.text for update in updates for one in update.ended)
        speed = sum(map(len, self.samples.values())) / RATE / (time.process_time() - started)
        rows = [
            (
                label,
                *(
                    word_errors(*({n: side[n] for n in list(own)[::step]} for side in (self.texts, own))).wer
                    for step in (1, 2)
                ),
            )
            for label, own in (("whole", self.apart), ("in 100 ms pieces", heard))
        ]
        table("Streaming", ("", "WER", "odd lines"), rows)
        print(f"{speed:.1f} times real time")
        print(f"The last words take {statistics.median(waits):.0f} ms, and at worst {max(waits):.0f} ms")

    def workers(self) -> None:
        """The baseline needs no job: two commands at once, each on half of the recording."""
        hours = sum(map(len, self.samples.values())) / RATE / 3600
        repeats = math.ceil(1 / hours)
        joined = np.tile(np.concatenate(list(self.samples.values())), repeats)
        one_file, *halves = (self.scratch / f"{name}.flac" for name in ("hour", "first", "second"))
        for path, samples in zip((one_file, *halves), (joined, *np.array_split(joined, 2)), strict=True):
            soundfile.write(path, samples, RATE)
        many_files = self.listing(repeats * len(self.files))

        def round_of_ways() -> dict[str, tuple[float, float]]:
            shared = self._wall_seconds([one_file], jobs=2)
            alone = self._wall_seconds([one_file], jobs=1)
            return {
                "one file": (alone, shared),
                "its halves, as two commands": (alone, self._wall_seconds(halves, jobs=1)),
                "many files": (self._wall_seconds([many_files], jobs=1), self._wall_seconds([many_files], jobs=2)),
            }

        rounds = [round_of_ways() for _ in range(ROUNDS)]
        rows = []
        for way in rounds[0]:
            pairs = [seconds[way] for seconds in rounds]
            ratios = [one / two for one, two in pairs]
            medians = map(statistics.median, (*zip(*pairs, strict=True), ratios))
            rows.append((way, *medians, min(ratios), max(ratios)))
        header = ("", "one core, s", "two", "times as fast", "least", "most")
        table(f"{60 * hours * repeats:.0f} minutes, by the clock: medians of {ROUNDS} rounds", header, rows)

    def _wall_seconds(self, inputs: Sequence[Path], jobs: int) -> float:
        """Run a command for each input, all at once."""

        def run(given: Path) -> float:
            output = Path(tempfile.mkdtemp(dir=self.scratch)) / "heard.txt"  # A job would resume an old one.
            return measure(*TORCHDECODE, "transcribe", given, "--jobs", str(jobs), "-o", output)[0].wall_seconds

        with ThreadPoolExecutor(len(inputs)) as pool:
            return max(pool.map(run, inputs))

    def kills(self) -> None:
        """Each run lives for a random time, from before its first result to several after it."""
        output = self.scratch / "killed.txt"
        chance = random.Random(0)
        lines = 3 * len(self.files)
        command = [*TORCHDECODE, "transcribe", str(self.listing(lines)), "-o", str(output), "--jobs"]
        start_up = measure(*TORCHDECODE, "transcribe", next(iter(self.files.values())))[0].wall_seconds
        progress = []
        for turn in range(KILLS):
            with subprocess.Popen([*command, str(1 + turn % 2)], stderr=subprocess.DEVNULL) as process:
                time.sleep(chance.uniform(0.5 * start_up, start_up + 2))
                process.kill()
            progress.append(output.read_bytes().count(b"\n") if output.exists() else 0)
        measure(*command, "2")
        expected = [
            f"r{number} {self.apart[name]}".strip() for number, name in zip(range(lines), itertools.cycle(self.files))
        ]
        print(f"\nResults after each of {KILLS} kills, out of {lines}: {progress}")
        print("The output is that of an undisturbed run:", output.read_text().splitlines() == expected)

    def manifest(self) -> None:
        file = next(iter(self.files.values()))
        path = self.scratch / "huge.jsonl"
        output = self.scratch / "huge.txt"
        with path.open("w") as manifest:
            line = '{{"id": "r{}", "audio_filepath": "{}", "offset": 0, "duration": 1.5, "text": "a few words"}}\n'
            manifest.writelines(line.format(number, file) for number in range(1_000_000))
        started = time.perf_counter()
        with subprocess.Popen([*TORCHDECODE, "transcribe", path, "-o", output]) as process:
            while process.poll() is None and not (output.exists() and output.stat().st_size):
                time.sleep(0.05)
            print(f"\nA manifest of a million lines gives its first result after {time.perf_counter() - started:.1f} s")
            if (status := Path(f"/proc/{process.pid}/status")).exists():
                print(*(line for line in status.read_text().splitlines() if line.startswith("VmHWM")))
            process.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.folder, Path(scratch))
        for part in arguments.only:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
