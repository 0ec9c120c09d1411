"""Run torchdecode and PocketSphinx on the same recordings, as whole commands on one thread.

    python scripts/bench_hmm.py FOLDER... [--searches] [--python OTHER]

FOLDER holds audio files and a `text` file of `ID word word ...` lines. Every figure comes from a fresh process. Keep
the machine otherwise idle.
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
TORCHDECODE = [sys.executable, "-m", "torchdecode"]
SPHINX_RATE = 16000
OURS = "torchdecode"
OTHER_SEARCHES = ("envelope", "two-pass", "top-n")
PEERS: dict[str, dict[str, Any]] = {
    "PocketSphinx": {},
    "PocketSphinx, fast": {"fwdflat": False, "bestpath": False, "maxhmmpf": 3000},  # Its first pass alone, narrowed.
}

# A process inherits its parent's peak memory, so a small one starts each command.
STARTER = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print("\\0", usage.ru_utime + usage.ru_stime, time.perf_counter() - started, usage.ru_maxrss)
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    cpu_seconds: float
    wall_seconds: float
    peak_megabytes: float


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.start(name)
        yield
        self.stop(name)

    def start(self, name: str) -> None:
        self.seconds[name] -= time.process_time()

    def stop(self, name: str) -> None:
        self.seconds[name] += time.process_time()


def run_pocketsphinx(files: list[Path], output: Path, settings: dict[str, Any]) -> Stopwatch:
    """The peer's whole command. It imports nothing of ours, so that it pays for none of it."""
    watch = Stopwatch()
    with watch.stage("imports"):
        import pocketsphinx
        import soundfile
    with watch.stage("loading"):
        decoder = pocketsphinx.Decoder(loglevel="FATAL", **settings)
    with output.open("w", encoding="utf-8") as results:
        for file in files:
            with watch.stage("reading audio"):
                samples, rate = soundfile.read(file, dtype="int16")
            if rate != SPHINX_RATE or samples.ndim != 1:
                sys.exit(f"{file}: PocketSphinx needs mono audio at {SPHINX_RATE} Hz")
            with watch.stage("decoding"):
                decoder.start_utt()
                decoder.process_raw(samples.tobytes(), full_utt=True)
                decoder.end_utt()
            print(file.stem, decoder.hyp().hypstr if decoder.hyp() else "", file=results)
    return watch


def run_stages(files: list[Path]) -> Stopwatch:
    """Our work once more through the Python API, to see where the time goes."""
    watch = Stopwatch()
    with watch.stage("imports"):
        from torchdecode import Recognizer
        from torchdecode.audio.read import load_audio
    with watch.stage("loading"):
        recognizer = Recognizer.load()
        recognizer.transcribe(load_audio(files[0], None, SPHINX_RATE)[:SPHINX_RATE], sample_rate=SPHINX_RATE)
    model: Any = recognizer.model
    front_end = model.front_end
    emissions = model.emissions
    front_end.register_forward_pre_hook(lambda *_: watch.start("front end"))
    front_end.register_forward_hook(lambda *_: watch.stop("front end"))
    emissions.register_forward_pre_hook(lambda *_: watch.start("emissions"))
    emissions.register_forward_hook(lambda *_: watch.stop("emissions"))
    for file in files:
        with watch.stage("reading audio"):
            samples = load_audio(file, None, SPHINX_RATE)
        (transcript,) = recognizer.transcribe(samples, sample_rate=SPHINX_RATE)
        watch.seconds["search"] += transcript.stats.search_seconds
    return watch


def measure(*command: str | Path) -> tuple[Cost, str]:
    """Run a command, and return its cost and what it printed."""
    starter = [sys.executable, "-S", "-c", STARTER, *command]
    process = subprocess.run(starter, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD, text=True, check=False)
    if process.returncode:
        sys.exit(f"this failed: {' '.join(map(str, command[:5]))}")
    printed, _, cost = process.stdout.rpartition("\0")
    cpu_seconds, wall_seconds, peak = map(float, cost.split())
    return Cost(cpu_seconds, wall_seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6), printed


def print_start_up(scratch: Path, repeats: int) -> None:
    """Time a command that loads everything, kernels included, to decode a tenth of a second. This also warms caches."""
    import soundfile

    soundfile.write(blip := scratch / "blip.wav", [0.0] * (SPHINX_RATE // 10), SPHINX_RATE)
    commands = [
        [*TORCHDECODE, "transcribe", str(blip)],
        [sys.executable, "-c", "import torch"],
        [*TORCHDECODE, "--help"],
    ]
    rounds = [[measure(*command)[0].wall_seconds for command in commands] for _ in range(repeats + 1)][1:]
    ready, torch_import, help_text = map(statistics.median, zip(*rounds, strict=True))
    print(f"Start-up {ready:.2f} s, against {torch_import:.2f} s for `import torch` alone; --help {help_text:.2f} s\n")


def print_first_run(file: Path, scratch: Path, repeats: int) -> None:
    rounds = []
    for turn in range(repeats):
        empty_cache = f"TORCHDECODE_CACHE={scratch / f'cache-{turn}'}"
        before, _ = measure(sys.executable, "-c", "import torch")
        first, _ = measure("env", empty_cache, *TORCHDECODE, "transcribe", file)
        after, _ = measure(sys.executable, "-c", "import torch")
        rounds.append((first.wall_seconds, 2 * first.wall_seconds / (before.wall_seconds + after.wall_seconds)))
    seconds, ratio = map(statistics.median, zip(*rounds, strict=True))
    print(f"With an empty cache, one recording takes {seconds:.1f} s: {ratio:.1f} times as long as `import torch`\n")


def error_rates(reference: Path, hypothesis: Path) -> list[str]:
    """Return the WER of all the recordings, and of the odd-numbered lines, which settings are never chosen on."""
    from torchdecode import word_errors
    from torchdecode.results.files.transcripts import read_texts

    said, heard = read_texts(reference), read_texts(hypothesis)
    parts = (list(said), list(said)[::2])
    return [f"{word_errors({i: said[i] for i in ids}, {i: heard.get(i, '') for i in ids}).wer:.2f}" for ids in parts]


def compare(folder: Path, scratch: Path, repeats: int, searches: Sequence[str], other_python: Path | None) -> None:
    import soundfile

    from torchdecode.audio.sources.find import find_audio

    files = find_audio(folder)
    audio_seconds = sum(soundfile.info(file).duration for file in files)
    print(f"{folder.name}: {len(files)} recordings, {audio_seconds / 60:.1f} minutes; one {platform.machine()} thread")
    print_start_up(scratch, repeats)
    print_first_run(files[0], scratch, repeats)

    transcribe = [*TORCHDECODE, "transcribe"]
    commands = {OURS: transcribe}
    if other_python:
        commands["the other Python"] = [str(other_python), *transcribe[1:]]
    commands |= {f"--search {search}": [*transcribe, "--search", search] for search in searches}
    runs: dict[str, list[Cost]] = {name: [] for name in [*commands, *PEERS]}
    for command in commands.values():
        measure(*command, files[0])  # Compiles its kernels.

    def run_ours(times: int) -> None:
        for name in list(commands) * times:
            cost, printed = measure(*commands[name], folder)  # With -o it would only resume.
            (scratch / name).write_text(printed, encoding="utf-8")
            runs[name].append(cost)

    # Our runs are short, so they go around and between the peers', in case the machine's speed drifts.
    worker: list[str | Path] = [sys.executable, __file__, *files, "--worker"]
    stages = {OURS: measure(*worker, "stages")[1]}
    first, *later = (len(range(turn, repeats, 1 + len(PEERS))) for turn in range(1 + len(PEERS)))
    run_ours(first)
    for name, times in zip(PEERS, later, strict=True):
        cost, stages[name] = measure(*worker, name, "--output", scratch / name)
        runs[name].append(cost)
        run_ours(times)

    costs = {name: Cost(*map(statistics.median, zip(*own, strict=True))) for name, own in runs.items()}
    row = "{:<20}{:>8}{:>16}{:>10}{:>14}{:>10}".format
    print(row("", "WER", "WER, odd lines", "CPU s", "x real time", "peak MB"))
    for name, cost in costs.items():
        figures = f"{cost.cpu_seconds:.1f}", f"{audio_seconds / cost.cpu_seconds:.1f}", f"{cost.peak_megabytes:.0f}"
        print(row(name, *error_rates(folder / "text", scratch / name), *figures))
    print("\nOur time is the median of", ", ".join(f"{run.cpu_seconds:.1f}" for run in runs[OURS]), "s")
    for name in PEERS:
        print(f"{costs[name].cpu_seconds / costs[OURS].cpu_seconds:.1f} times as fast as {name}")
    for name, printed in stages.items():
        print(f"{name}, CPU s by stage:", ", ".join(f"{stage} {s:.1f}" for stage, s in json.loads(printed).items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--repeats", type=int, default=5, help="runs of torchdecode to take the median of")
    parser.add_argument("--searches", action="store_true", help="also run the other searches")
    parser.add_argument("--python", type=Path, help="also run ours in this one, such as with torch's CPU build")
    parser.add_argument("--worker", choices=[*PEERS, "stages"], help=argparse.SUPPRESS)
    parser.add_argument("--output", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker in PEERS:
        print(json.dumps(run_pocketsphinx(arguments.paths, arguments.output, PEERS[arguments.worker]).seconds))
    elif arguments.worker == "stages":
        print(json.dumps(run_stages(arguments.paths).seconds))
    else:
        for folder in arguments.paths:
            if not (folder / "text").is_file():
                parser.error(f"{folder} has no `text` file")
            with tempfile.TemporaryDirectory() as scratch:
                searches = OTHER_SEARCHES if arguments.searches else ()
                compare(folder, Path(scratch), max(arguments.repeats, 1), searches, arguments.python)


if __name__ == "__main__":
    main()
