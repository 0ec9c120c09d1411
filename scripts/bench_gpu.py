"""Measure the batched paths on this machine's GPU. Without one, measure one CPU thread and print the emulator's counts.

    python scripts/bench_gpu.py [FOLDER] [--batch-sizes 1 8 32] [--recordings 32] [--only STAGE...] [--out bench-gpu]

The models hear FOLDER's recordings, repeated if there are too few. The trellis aligns random CTC targets of the same
durations. The results are printed, and written to results.json and results.png in --out. It needs the packages of
`pip install -e ".[dev]"`, and downloads the two neural models.
"""

import argparse
import itertools
import json
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pocketsphinx
import torch
from gpu_counts import print_counts
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode import Recognizer, word_errors
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.kernels.gpu import find_device
from torchdecode.trellis import Graphs, Viterbi

RATE = 16000
CTC_FRAMES_PER_SECOND, CTC_TOKENS_PER_SECOND, CTC_COLUMNS = 50, 15, 32  # As for a character model on read speech.
CTC_MODEL = "facebook/wav2vec2-base-960h"
STAGES = ("emissions", "trellis", "search", "neural", "ctc", "counts")
MOST_DIFFERING_WORDS = 2  # Percent. Rounding and half precision change a few.
LEAST_SECONDS = 2.0  # Quick work is repeated for this long.

Samples = NDArray[np.float32]


@dataclass
class Row:
    stage: str
    method: str
    batch: int
    times_real_time: float
    latency_ms: float  # For one batch.
    peak_megabytes: float  # Of the GPU's tensors, or of the whole process on a CPU.


class CtcCase(NamedTuple):
    scores: Tensor
    targets: Tensor


class Bench:
    def __init__(self, device: torch.device, recordings: list[Samples]) -> None:
        self.device = device
        self.recordings = sorted(recordings, key=len, reverse=True)
        self.audio_seconds = sum(map(len, recordings)) / RATE
        self.rows: list[Row] = []
        self.checks: dict[str, bool] = {}

    def time(
        self, label: tuple[str, str], size: int, items: Sequence[Any], work: Callable[[Any], list[Any]]
    ) -> list[Any]:
        """Run `work` on batches of items, and return its results. It warms up on a batch of clipped recordings."""
        batches = [items[first : first + size] for first in range(0, len(items), size)]
        work([item if isinstance(item, CtcCase) else item[:RATE] for item in batches[0]])
        self._reset_peak()
        started = self._now()
        rounds = 0
        while not rounds or self._now() - started < LEAST_SECONDS:
            results = [result for batch in batches for result in work(batch)]
            rounds += 1
        seconds = (self._now() - started) / rounds
        self.rows.append(
            row := Row(*label, size, self.audio_seconds / seconds, 1000 * seconds / len(batches), self._peak())
        )
        print("{:<11}{:<26}{:>6}{:>14.1f}{:>13.1f}{:>10.0f}".format(*asdict(row).values()), flush=True)
        return results

    def emissions(self, sizes: list[int]) -> None:
        model = Recognizer.load(device=self.device).model

        def score(recordings: list[Samples]) -> list[Any]:
            batch = model.score_lazily(recordings)
            return [batch.block(first, 128).shape for first in range(0, batch.frames, 128)]

        for size in sizes:
            self.time(("emissions", "torchdecode"), size, self.recordings, score)

    def trellis(self, sizes: list[int]) -> None:
        cases = [self._ctc_case(len(recording) / RATE) for recording in self.recordings]

        def align(batch: list[CtcCase]) -> list[Tensor]:
            scores, targets = (pad_sequence(list(part), batch_first=True) for part in zip(*batch, strict=True))
            graphs = Graphs.ctc(targets, torch.tensor([len(case.targets) for case in batch]))
            states = Viterbi()(scores, graphs, [len(case.scores) for case in batch]).states
            return list(graphs.labels.gather(1, states.clamp(min=0)))

        paths = [self.time(("trellis", "torchdecode"), size, cases, align) for size in sizes]
        try:
            from torchaudio.functional import forced_align
        except (ImportError, OSError, RuntimeError) as error:
            print(f"torchaudio does not run here: {error}")
            return

        def align_with_peer(batch: list[CtcCase]) -> list[Tensor]:
            return [forced_align(case.scores[None], case.targets[None])[0][0] for case in batch]

        theirs = self.time(("trellis", "torchaudio forced_align"), 1, cases, align_with_peer)
        self.checks["trellis paths score at least as well as torchaudio's"] = all(
            path_score(case, ours) >= path_score(case, peer) - 1e-3
            for found in paths
            for case, ours, peer in zip(cases, found, theirs, strict=True)
        )

    def search(self, sizes: list[int]) -> None:
        """Time everything from samples to words, since the peer's stages cannot be taken apart."""
        self._from_samples_to_words("search", sizes)
        peer = pocketsphinx.Decoder(loglevel="FATAL")
        self.time(("search", "PocketSphinx on cpu"), 1, self.recordings, lambda batch: list(run_peer(peer, batch)))

    def neural(self, sizes: list[int]) -> None:
        self._from_samples_to_words("neural", sizes, model="en-us-neural")

    def ctc(self, sizes: list[int]) -> None:
        self._from_samples_to_words("ctc", sizes, model=CTC_MODEL, lm="en-us")

    def _from_samples_to_words(self, stage: str, sizes: list[int], **loading: Any) -> None:
        def transcribe(engine: str, device: torch.device, size: int) -> dict[str, str]:
            recognizer = Recognizer.load(engine=engine, device=device, batch_size=size, **loading)

            def work(batch: list[Samples]) -> list[str]:
                return [transcript.text for transcript in recognizer.transcribe(batch, sample_rate=RATE)]

            texts = self.time((stage, f"{engine} on {device.type}"), size, self.recordings, work)
            return {str(item): text for item, text in enumerate(texts)}

        expected = transcribe("compiled", torch.device("cpu"), 1)
        for size in sizes if self.device.type != "cpu" else ():
            transcribe("compiled", self.device, size)
        found = [transcribe("tensor", self.device, size) for size in sizes]
        differing = word_errors(expected, found[-1]).wer
        self.checks[f"{stage}: the engines' words differ by {differing:.2f}%"] = differing <= MOST_DIFFERING_WORDS
        self.checks[f"{stage}: the words are the same at every batch size"] = all(own == found[0] for own in found)

    def _ctc_case(self, seconds: float) -> CtcCase:
        targets = torch.randint(1, CTC_COLUMNS, (max(int(seconds * CTC_TOKENS_PER_SECOND), 1),), dtype=torch.int32)
        scores = torch.randn(max(int(seconds * CTC_FRAMES_PER_SECOND), 1), CTC_COLUMNS).mul(3).log_softmax(dim=1)
        return CtcCase(scores.to(self.device), targets.to(self.device))

    def _now(self) -> float:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter()

    def _reset_peak(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        with suppress(OSError):  # Only Linux can.
            Path("/proc/self/clear_refs").write_text("5")

    def _peak(self) -> float:
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated(self.device) / 1e6
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def path_score(case: CtcCase, labels: Tensor) -> float:
    return float(case.scores.gather(1, labels[: len(case.scores), None].long()).sum(dtype=torch.float64))


def run_peer(peer: pocketsphinx.Decoder, recordings: list[Samples]) -> Iterator[str]:
    for samples in recordings:
        peer.start_utt()
        peer.process_raw((samples * 32768).clip(-32768, 32767).astype(np.int16).tobytes(), full_utt=True)
        peer.end_utt()
        yield peer.hyp().hypstr if peer.hyp() else ""


def plot(rows: list[Row], title: str, path: Path) -> None:
    stages = [(stage, list(own)) for stage, own in itertools.groupby(rows, lambda row: row.stage)]
    figure = Figure(figsize=(4 * len(stages), 4), layout="constrained")
    figure.suptitle(title)
    for axes, (stage, own) in zip(figure.subplots(1, len(stages), squeeze=False)[0], stages, strict=True):
        for colour, (method, group) in enumerate(itertools.groupby(own, lambda row: row.method)):
            sizes, speeds = zip(*((row.batch, row.times_real_time) for row in group), strict=True)
            if len(sizes) > 1:
                axes.plot(sizes, speeds, "o-", color=f"C{colour}", label=method)
            else:
                axes.axhline(speeds[0], linestyle="--", color=f"C{colour}", label=f"{method}, batch {sizes[0]}")
        axes.set(title=stage, xlabel="batch size", ylabel="times real time", xscale="log", yscale="log")
        ticks = sorted({row.batch for row in rows})
        axes.set_xticks(ticks, map(str, ticks))
        axes.legend()
    figure.savefig(path, dpi=110)


def name_of(device: torch.device) -> str:
    if device.type == "cpu":
        return f"a CPU (one {platform.machine()} thread), not a GPU"
    return torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent.parent / "samples")
    parser.add_argument("--device", type=find_device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1, 8, 32])
    parser.add_argument("--recordings", type=int, help="by default, the largest batch size")
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--out", type=Path, default=Path("bench-gpu"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)

    device = arguments.device
    sizes = sorted(arguments.batch_sizes)
    files = list(itertools.islice(itertools.cycle(find_audio(arguments.folder)), arguments.recordings or sizes[-1]))
    if "counts" in arguments.only and device.type == "cpu":
        print_counts(files)
    if not (stages := [stage for stage in arguments.only if stage != "counts"]):
        return
    bench = Bench(device, [load_audio(file, None, RATE) for file in files])
    name = name_of(device)
    title = f"Ran on {name}: {len(bench.recordings)} recordings, {bench.audio_seconds:.0f} s of audio"
    print(f"{title}\n\n{'stage':<11}{'method':<26}{'batch':>6}{'x real time':>14}{'latency ms':>13}{'peak MB':>10}")
    with torch.inference_mode():
        for stage in stages:
            getattr(bench, stage)(sizes)
    print("", *(f"{'ok' if passed else 'FAILED'}: {check}" for check, passed in bench.checks.items()), sep="\n")

    arguments.out.mkdir(parents=True, exist_ok=True)
    report = {"device": name, "torch": torch.__version__, "checks": bench.checks, "rows": list(map(asdict, bench.rows))}
    (arguments.out / "results.json").write_text(json.dumps(report, indent=2))
    plot(bench.rows, title, arguments.out / "results.png")
    sys.exit(not all(bench.checks.values()))


if __name__ == "__main__":
    main()
