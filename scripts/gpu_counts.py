"""What can be measured of the CUDA path without a GPU: the emulator's counts, and the host's own time."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from bench_corpus import table
from gpu_report import Report

from torchdecode import Recognizer
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.beam.search import BeamSearch
from torchdecode.search.beam.tensor.engine import TensorEngine
from torchdecode.search.core.reader import Run

TESTS = Path(__file__).parent.parent / "tests/gpu"
BUDGET = json.loads((TESTS / "budget.json").read_text())  # For each frame. It is what 10,000 times real time allows.
MODELS = ("en-us", "en-us-neural")
HOST_BUDGET = 50  # Microseconds for a second of audio.
HOST_RECORDINGS = 512
HOST_ROUNDS = 5


def print_counts(files: Sequence[Path], report: Report) -> None:
    """The emulator is slow, so it gets only the first file."""
    command = [Path(sys.executable), TESTS / "emulator/emulate.py", TESTS / "budget.py", files[0]]
    costs = {}
    for model in MODELS:
        run = subprocess.run([*command, model], capture_output=True, text=True)
        if run.returncode:
            report.skip(f"the counts of {model}", run.stderr.strip().splitlines()[-1])
        else:
            costs[model] = json.loads(run.stdout)
    rows = [(name, *(f"{own[name]:,.1f}" for own in costs.values()), f"{limit:,}") for name, limit in BUDGET.items()]
    table("Counts for a frame of one more recording. They are not speeds", ("", *costs, "budget"), rows)
    print(f"Main-thread µs for a second of audio, with en-us: {host_microseconds(files):.1f} of {HOST_BUDGET}")


def host_microseconds(files: Sequence[Path]) -> float:
    """Transcribe with the model on torch's meta device, and with searches that hand back what the twins found before.

    So the launches, which a batch shares, are left out. Other threads read the files, as they do for a GPU.
    """
    recognizer = Recognizer.load(engine="tensor")
    found: dict[int, Run] = {}  # By length.
    search = TensorEngine.runs

    def record(engine: TensorEngine, batch: ScoreBatch) -> list[Run]:
        runs = search(engine, batch)
        found.update(zip(batch.lengths, runs, strict=True))
        return runs

    def no_features(samples: torch.Tensor, lengths: torch.Tensor) -> tuple[Any, ...]:
        return samples, lengths

    with patch.object(TensorEngine, "runs", record):
        recognizer.transcribe(files)
    beam_search = recognizer.decoder.search
    assert isinstance(beam_search, BeamSearch)
    engine = beam_search.tensor_engine(torch.device("cpu"))
    model: Any = recognizer.model.to(torch.device("meta"))
    many = list(files) * -(-HOST_RECORDINGS // len(files))

    def one_round() -> float:
        started = time.thread_time()
        seconds = sum(transcript.duration for transcript in recognizer.transcribe(many))
        return 1e6 * (time.thread_time() - started) / seconds

    with (
        patch.object(model.front_end, "forward", no_features),
        patch.object(beam_search, "decode", engine.decode),
        patch.object(engine, "runs", lambda batch: [found[length] for length in batch.lengths]),
    ):
        return statistics.median(one_round() for _ in range(HOST_ROUNDS))
