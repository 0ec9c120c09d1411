"""Check that this machine's GPU hears the CPU's words, and then time it: from files to words, and stage by stage.

    python scripts/bench_gpu.py [FOLDER] [--minutes 7] [--batch-sizes 1 32 132] [--only PART...] [--out bench-gpu]

FOLDER's recordings are repeated to fill the batches. A measurement takes a few seconds, the most important come first,
and what does not fit in the time is skipped. So is a model that is not in the cache, since nothing is downloaded.
Results are saved in --out as they come, and end as a Markdown table. The exit status is 1 if a check failed.

The parts are `search` and `emissions` for en-us, `trellis`, and one for each other model: `parakeet`, `parakeet-ctc`,
`large`, `neural` and `ctc`. Without a GPU one CPU thread is timed, and `counts` prints the emulator's counts.
"""

import argparse
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import joblib
import torch
from gpu_counts import print_counts
from gpu_report import Report
from gpu_stages import ModelBench, time_pocketsphinx, time_trellis
from gpu_timing import RATE, Recording, Timer, audio_seconds

from torchdecode import TorchdecodeError
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT, LARGE, NEURAL, PLAIN_BATCH_SIZE
from torchdecode.base.kernels.gpu import find_device, uses_triton
from torchdecode.search.batching import Batcher

CTC_MODEL = "facebook/wav2vec2-base-960h"
PARAKEETS = {"parakeet": "nvidia/parakeet-tdt-0.6b-v3", "parakeet-ctc": "nvidia/parakeet-ctc-0.6b", "large": LARGE}
PARTS = ("search", "emissions", "trellis", *PARAKEETS, "neural", "ctc", "counts")


class Lacking(Exception):
    """A model or a package that a part needs is not on this machine."""


def parts_of(timer: Timer, sizes: list[int]) -> dict[str, Callable[[], None]]:
    @cache
    def checked(name: str) -> ModelBench:
        try:
            bench = ModelBench(timer, name, is_greedy=name == PARAKEETS["parakeet"])
        except (TorchdecodeError, ImportError) as error:
            raise Lacking(error) from None
        bench.check_words()
        return bench

    def search() -> None:
        bench = checked(DEFAULT)
        bench.time_whole(sizes)
        bench.time_other_uses()
        bench.time_the_cpu()
        time_pocketsphinx(timer)

    def network(name: str) -> None:
        """A network fills a device long before the search does, so the smaller sizes say enough."""
        bench = checked(name)
        bench.time_whole(sizes[:2])
        bench.time_emissions(sizes[:2])
        bench.time_the_cpu()

    return {
        "search": search,
        "emissions": lambda: checked(DEFAULT).time_emissions(sizes),
        "trellis": lambda: time_trellis(timer, sizes),
        **{part: partial(network, name) for part, name in PARAKEETS.items()},
        "neural": lambda: network(NEURAL),
        "ctc": lambda: network(CTC_MODEL),
        "counts": lambda: print_counts([one.file for one in timer.recordings], timer.report),
    }


def run_part(name: str, part: Callable[[], None], timer: Timer) -> None:
    """A part that fails does not cost the others their time on the device."""
    if not timer.allows(0):
        timer.report.skip(name, "no time is left")
        return
    try:
        with torch.inference_mode():
            part()
    except Lacking as error:
        timer.report.skip(name, str(error))
    except Exception as error:
        traceback.print_exc()
        timer.report.check(f"{name} ran to its end ({type(error).__name__})", False)


def default_sizes(device: torch.device) -> list[int]:
    full = Batcher(None).full_size(device)
    return sorted({1, PLAIN_BATCH_SIZE, full // 2, full, 2 * full}) if device.type == "cuda" else [1, 8, full]


def describe(device: torch.device, recordings: list[Recording]) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{device}, which is no CUDA GPU"
    versions = f"Python {platform.python_version()}, torch {torch.__version__}"
    if uses_triton(device):
        versions += f", Triton {sys.modules['triton'].__version__}"
    speech = f"{len(recordings)} recordings, {audio_seconds(recordings):,.0f} s in all, repeated to fill the batches"
    return f"On {name}, beside {joblib.cpu_count()} CPU cores, with {versions}. The speech is {speech}."


def read(file: Path, device: torch.device) -> Recording:
    """A recognizer pins what it reads for a GPU, so the stages that begin with samples get them pinned too."""
    samples = load_audio(file, None, RATE)
    return Recording(file, torch.from_numpy(samples).pin_memory().numpy() if device.type == "cuda" else samples)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent.parent / "samples")
    parser.add_argument("--device", type=find_device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--minutes", type=float, default=7, help="the budget (default: %(default)s)")
    parser.add_argument("--batch-sizes", type=int, nargs="+", help="by default, up to twice what fills the device")
    parser.add_argument("--recordings", type=int, default=200, help="the most to take (default: %(default)s)")
    parser.add_argument("--only", nargs="+", choices=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--out", type=Path, default=Path("bench-gpu"))
    return parser.parse_args()


def main() -> None:
    started = time.perf_counter()
    arguments = parse_arguments()
    os.environ["HF_HUB_OFFLINE"] = "1"
    torch.set_num_threads(1)
    torch.manual_seed(0)
    device = arguments.device
    recordings = [read(file, device) for file in find_audio(arguments.folder)[: arguments.recordings]]
    report = Report(arguments.out, describe(device, recordings))
    print(report.setting, flush=True)

    timer = Timer(device, recordings, report, started + 60 * arguments.minutes)
    chosen = arguments.only or [name for name in PARTS if name != "counts" or device.type == "cpu"]
    for name, part in parts_of(timer, sorted(arguments.batch_sizes or default_sizes(device))).items():
        if name in chosen:
            run_part(name, part, timer)
    print(f"\nThat took {(time.perf_counter() - started) / 60:.1f} minutes.\n\n{report.as_markdown()}", end="")
    sys.exit(not all(report.checks.values()))


if __name__ == "__main__":
    main()
