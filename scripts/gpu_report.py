"""The results of `bench_gpu.py`. Each is printed and saved as it comes, so a run that is stopped loses nothing."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path


@dataclass
class Row:
    model: str
    stage: str
    batch: int
    audio_seconds: float
    times_real_time: float
    peak_megabytes: float | None  # Of the GPU's tensors.

    def __str__(self) -> str:
        peak = "" if self.peak_megabytes is None else f"{self.peak_megabytes:,.0f}"
        speed = f"{self.times_real_time:,.{0 if self.times_real_time >= 100 else 1}f}"
        return f"| {self.model} | {self.stage} | {self.batch} | {self.audio_seconds:,.0f} | {speed} | {peak} |"


@dataclass
class Report:
    folder: Path
    setting: str  # The device, the versions and the speech.
    rows: list[Row] = field(default_factory=list)
    checks: dict[str, bool] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # With the reasons.

    def add(self, row: Row) -> None:
        self.rows.append(row)
        self._tell(str(row))

    def check(self, claim: str, holds: bool) -> None:
        self.checks[claim] = holds
        self._tell(_verdict(claim, holds))

    def skip(self, name: str, reason: str) -> None:
        self.skipped[name] = reason
        self._tell(f"Skipped {name}: {reason}")

    def as_markdown(self) -> str:
        header = "| Model | Stage | Batch | Seconds of audio | Times real time | Peak MB on the GPU |"
        table = [header, "| --- " * 6 + "|", *map(str, self.rows), ""] if self.rows else []
        checks = [f"- {_verdict(claim, holds)}" for claim, holds in self.checks.items()]
        skipped = [f"- Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join([self.setting, "", *table, *checks, *skipped]).strip() + "\n"

    def _tell(self, line: str) -> None:
        print(line, flush=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "results.json").write_text(json.dumps(asdict(self), indent=2, default=str))
        (self.folder / "results.md").write_text(self.as_markdown())


def _verdict(claim: str, holds: bool) -> str:
    return f"{'Passed' if holds else 'FAILED'}: {claim}"
