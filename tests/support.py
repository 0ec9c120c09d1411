"""Inputs and helpers that tests share."""

import dataclasses
import importlib
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import strategies as st

from tests.forked import run_forked

_TIMEOUT = 300  # Seconds.

ROOT = Path(__file__).parent.parent
SAMPLE = ROOT / "samples" / "2764-36616-0000.flac"
SAMPLE_TEXT = "which was the big news of the day and how could i not have been"
SEEDS = st.integers(0, 2**32)

SMALL_LEXICON = """\
and AE N D
and(2) AH N D
been B IH N
big B IH G
could K UH D
day D EY
have HH AE V
how HH AW
i AY
news N UW Z
not N AA T
of AH V
the DH AH
the(2) DH IY
was W AH Z
which W IH CH
"""
_UNIGRAMS = "".join(f"-1.2\t{word}\t-0.1\n" for word in sorted(set(SAMPLE_TEXT.split())))
SMALL_ARPA = f"""\
\\data\\
ngram 1=16
ngram 2=3

\\1-grams:
-99\t<s>\t-0.2
-1.1\t</s>
{_UNIGRAMS}
\\2-grams:
-0.3\t<s> which
-0.5\tthe day
-0.4\tbeen </s>

\\end\\
"""


def require(present, what):
    """Skip a test that needs something absent. In CI, everything must be there."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def import_peer(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return require(False, name)


def load_samples(path=SAMPLE):
    """Return a batch of one recording, and its length."""
    samples = torch.from_numpy(soundfile.read(path, dtype="float32")[0])
    return samples[None], torch.tensor([len(samples)])


def untimed(transcript):
    return dataclasses.replace(transcript, stats=dataclasses.replace(transcript.stats, search_seconds=0))


def timed_words(transcript):
    return [(word.word, word.start, word.end) for word in transcript.words]


def start(*arguments, **options):
    command = [sys.executable, "-m", "torchdecode", *map(str, arguments)]
    return subprocess.Popen(command, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options)


def run(*arguments, **options):
    """Run the command, and return its exit status, its output, and its messages but for first-use notices."""
    if options.keys() <= {"cwd", "env"} and not {"--jobs", "--scheduler"}.intersection(map(str, arguments)):
        status, output, messages = run_forked([*map(str, arguments)], _TIMEOUT, **options)
    else:
        with start(*arguments, **options) as process:
            output, messages = process.communicate(timeout=_TIMEOUT)
        status = process.returncode
    return status, output, [line for line in messages.splitlines() if not line.startswith("First use")]


def damaged(data, seed, region=None):
    """Return bytes cut short, or with a few changed among the first `region`."""
    random = np.random.default_rng(seed)
    if random.random() < 0.25:
        return data[: random.integers(len(data))]
    changed = bytearray(data)
    for place in random.integers(min(region or len(data), len(data)), size=random.integers(1, 5)):
        changed[place] = random.choice([0, 255, 127, 32, 10, 45, 57, random.integers(256)])
    return bytes(changed)


def overwrite(data, offset, value):
    return data[:offset] + struct.pack("<i", value) + data[offset + 4 :]
