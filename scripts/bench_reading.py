"""Compare how fast this checkout and another, such as a release's, read WAV and FLAC files.

    python scripts/bench_reading.py CHECKOUT FOLDER

FOLDER's recordings are written in both formats. The checkouts read them at once on one core, as in bench_release.py.
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import soundfile
from bench_release import Run, compare, python_in

from torchdecode.audio.sources.find import find_audio

REPEATS = 5
READ_ALL = """
import pathlib, sys, time
from torchdecode.audio.read import load_audio
files = sorted(pathlib.Path(sys.argv[1]).iterdir())
print(*(load_audio(file, None, 16000).sum() for file in files), sep="\\n")
started = time.process_time()
for file in files * 10:
    load_audio(file, None, 16000)
print(time.process_time() - started)
"""


def read(folder: Path, checkout: Path) -> Run:
    *lines, seconds = python_in(checkout, "-c", READ_ALL, folder).lines
    return Run(lines, float(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for ending in ("wav", "flac"):
        with tempfile.TemporaryDirectory() as scratch:
            for file in find_audio(arguments.folder):
                soundfile.write(Path(scratch, f"{file.stem}.{ending}"), *soundfile.read(file, dtype="int16"))
            compare(ending.upper(), partial(read, Path(scratch)), arguments.checkout.resolve(), REPEATS)


if __name__ == "__main__":
    main()
