"""Times work on a device within a budget: each measurement is sized by the speed of the one before it."""

import itertools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from gpu_report import Report, Row

from torchdecode.audio.samples import Samples

RATE = 16000
AIM_SECONDS = 3.0  # For one measurement.
MOST_SECONDS = 60.0  # For one batch. What would take longer is skipped.
MOST_RECORDINGS = 4096  # In one measurement.


class Recording(NamedTuple):
    file: Path
    samples: Samples


# It does what is not to be timed, and returns the work.
Prepare = Callable[[list[Recording]], Callable[[], object]]


def audio_seconds(recordings: Sequence[Recording]) -> float:
    return sum(len(one.samples) for one in recordings) / RATE


class Timer:
    def __init__(self, device: torch.device, recordings: list[Recording], report: Report, deadline: float) -> None:
        self.device = device
        self.recordings = recordings
        self.report = report
        self._deadline = deadline
        self._speeds: dict[tuple[str, str], float] = {}  # The best so far, by model and stage.

    def allows(self, seconds: float) -> bool:
        return seconds < min(self._deadline - time.perf_counter(), MOST_SECONDS)

    def seconds_of(self, work: Callable[[], object]) -> float:
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        started = self._now()
        work()
        return self._now() - started

    def measure(self, model: str, stage: str, batch: int, prepare: Prepare) -> Row | None:
        """Report the speed over whole batches. One batch goes before them, to warm up and to tell how many fit."""
        if (model, stage) not in self._speeds and self.allows(0):
            shortest = [min(self.recordings, key=lambda one: len(one.samples))]
            seconds = min(self.seconds_of(prepare(shortest)) for _ in range(2))  # The first may compile.
            self._speeds[model, stage] = audio_seconds(shortest) / seconds
        speed = self._speeds.get((model, stage))
        recordings = self._repeated(batch)
        if not (speed and self.allows(audio_seconds(recordings) / speed)):
            self.report.skip(f"{model}, {stage}, batch {batch}", "too slow for the time that is left")
            return None
        seconds = self.seconds_of(prepare(recordings))
        batches = max(min(round(AIM_SECONDS / seconds), MOST_RECORDINGS // batch), 1)
        if seconds < 2 * AIM_SECONDS and self.allows(batches * seconds):
            recordings = self._repeated(batches * batch)
            seconds = self.seconds_of(prepare(recordings))
        audio = audio_seconds(recordings)
        self._speeds[model, stage] = max(speed, audio / seconds)
        peak = torch.cuda.max_memory_allocated(self.device) / 1e6 if self.device.type == "cuda" else None
        self.report.add(row := Row(model, stage, batch, audio, audio / seconds, peak))
        return row

    def _repeated(self, count: int) -> list[Recording]:
        return list(itertools.islice(itertools.cycle(self.recordings), count))

    def _now(self) -> float:
        if self.device.type != "cpu":
            torch.get_device_module(self.device).synchronize()
        return time.perf_counter()
