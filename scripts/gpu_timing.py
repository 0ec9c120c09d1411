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
MOST_RECORDINGS = 8192  # In one measurement.
GROWTH = 8  # From one trial's recordings to the next one's.
_TRIALS_IN_A_BATCH = 3  # A trial may take this much less time than a batch.


class Recording(NamedTuple):
    file: Path
    samples: Samples


class _Pace(NamedTuple):
    batch: int
    times_real_time: float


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
        self._known: dict[tuple[str, str], _Pace] = {}  # The latest, by model and stage.

    def allows(self, seconds: float) -> bool:
        return seconds < min(self._deadline - time.perf_counter(), MOST_SECONDS)

    def seconds_of(self, work: Callable[[], object]) -> float:
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        started = self._now()
        work()
        return self._now() - started

    def measure(self, model: str, stage: str, batch: int, prepare: Prepare, aim: float = AIM_SECONDS) -> Row | None:
        """Report the speed over whole batches. One batch goes before them, to warm up and to tell how many fit."""
        if not self._can_afford((model, stage), batch, prepare):
            self.report.skip(f"{model}, {stage}, batch {batch}", "too slow for the time that is left")
            return None
        recordings = self._repeated(batch)
        seconds = self.seconds_of(prepare(recordings))
        batches = max(min(round(aim / seconds), MOST_RECORDINGS // batch), 1)
        if seconds < 2 * aim and self.allows(batches * seconds):
            recordings = self._repeated(batches * batch)
            seconds = self.seconds_of(prepare(recordings))
        audio = audio_seconds(recordings)
        self._known[model, stage] = _Pace(batch, audio / seconds)
        peak = torch.cuda.max_memory_allocated(self.device) / 1e6 if self.device.type == "cuda" else None
        self.report.add(row := Row(model, stage, batch, audio, audio / seconds, peak))
        return row

    def _can_afford(self, name: tuple[str, str], batch: int, prepare: Prepare) -> bool:
        """A device is faster on larger batches, so those between are tried before one is given up."""

        def pace_of(recordings: list[Recording]) -> _Pace:
            return _Pace(len(recordings), audio_seconds(recordings) / self.seconds_of(prepare(recordings)))

        def expected_seconds(count: int) -> float:
            return audio_seconds(self._repeated(count)) / self._known[name].times_real_time

        if not self.allows(0):
            return False
        if name not in self._known:
            shortest = [min(self.recordings, key=lambda one: len(one.samples))]
            pace_of(shortest)  # It may compile.
            self._known[name] = pace_of(shortest)
        while not self.allows(expected_seconds(batch)):
            count = GROWTH * self._known[name].batch
            if count >= batch or not self.allows(_TRIALS_IN_A_BATCH * expected_seconds(count)):
                return False
            self._known[name] = pace_of(self._repeated(count))
        return True

    def _repeated(self, count: int) -> list[Recording]:
        return list(itertools.islice(itertools.cycle(self.recordings), count))

    def _now(self) -> float:
        if self.device.type != "cpu":
            torch.get_device_module(self.device).synchronize()
        return time.perf_counter()
