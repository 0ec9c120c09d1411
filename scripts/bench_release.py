"""Check that this checkout hears the same words as another, such as a release's, and compare their speed.

    python scripts/bench_release.py CHECKOUT HMM_FOLDER CTC_FOLDER

HMM_FOLDER is transcribed by the whole command. CTC_FOLDER is scored once, as for bench_ctc.py, and only the search is
timed. The checkouts run at once on one core, so that a drift in the machine's speed hits them alike. Keep the machine
otherwise idle. Give this checkout as CHECKOUT to see the noise.
"""

import argparse
import compileall
import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
from bench_hmm import measure

HERE = Path(__file__).resolve().parent.parent
CTC_PASSES = 5  # One pass over a folder is too short to time.


class Run(NamedTuple):
    lines: list[str]
    cpu_seconds: float


def python_in(checkout: Path, *arguments: str | Path) -> Run:
    # With -P, the working folder cannot hide the checkout.
    cost, printed = measure("env", f"PYTHONPATH={checkout}", sys.executable, "-P", *arguments)
    return Run(printed.splitlines(), cost.cpu_seconds)


def transcribe(folder: Path, checkout: Path) -> Run:
    return python_in(checkout, "-m", "torchdecode", "transcribe", folder)


def search(scores: Path, with_words: bool, checkout: Path) -> Run:
    call = f"import bench_release; bench_release.print_search({str(scores)!r}, {with_words})"
    *lines, seconds = python_in(checkout, "-c", f"import sys; sys.path.append({str(HERE / 'scripts')!r}); {call}").lines
    return Run(lines, float(seconds))


def print_search(path: str, with_words: bool) -> None:
    """Print each transcript, and then the seconds. This runs in either checkout, so it keeps to the public API."""
    import torchdecode

    recordings = safetensors.torch.load_file(path).values()
    decoder = torchdecode.Decoder.ctc(
        **json.loads(Path(path).with_suffix(".json").read_text()), lm="en-us", lm_weight=0.4
    )

    def decode_all() -> list[str]:
        transcripts = (decoder.decode(scores)[0] for scores in recordings)
        return [" ".join(word.word for word in one.words) if with_words else one.text for one in transcripts]

    print(*decode_all(), sep="\n")
    started = time.process_time()
    for _ in range(CTC_PASSES):
        decode_all()
    print(time.process_time() - started)


def compare(name: str, run: Callable[[Path], Run], other: Path, repeats: int) -> None:
    with ThreadPoolExecutor(2) as threads:
        # The first pair fills the caches.
        (own, theirs), *pairs = [list(threads.map(run, (HERE, other))) for _ in range(1 + repeats)]
    different = sum(ours != their for ours, their in zip(own.lines, theirs.lines, strict=True))
    ratios = [ours.cpu_seconds / their.cpu_seconds for ours, their in pairs]
    times = f"{statistics.median(ratios):.3f} times its CPU time ({min(ratios):.3f} to {max(ratios):.3f})"
    print(f"{name}: {different} of {len(own.lines)} results differ from the other checkout's; {times}", flush=True)


def main() -> None:
    from bench_ctc import MODEL, load_corpus

    from torchdecode.acoustic.ctc.hugging_face import read_ctc_model

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("checkout", "hmm_folder", "ctc_folder"):
        parser.add_argument(name, metavar=name.upper(), type=lambda given: Path(given).resolve())
    parser.add_argument("--repeats", type=int, default=3, help="pairs of runs to take the median ratio of")
    parser.add_argument("--out", type=Path, default=Path("bench-ctc"), help="where bench_ctc.py keeps its scores")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    against_other = partial(compare, other=arguments.checkout, repeats=max(arguments.repeats, 1))

    model = read_ctc_model(MODEL)
    recordings = load_corpus(arguments.ctc_folder, model, MODEL, arguments.out).scores
    for checkout in (HERE, arguments.checkout):
        compileall.compile_dir(checkout / "torchdecode", quiet=1)  # As pip does.
    if sys.platform == "linux":
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    with tempfile.TemporaryDirectory() as scratch:
        scores = Path(scratch) / "scores.safetensors"
        safetensors.torch.save_file(recordings, scores)
        names = model.units.names
        scores.with_suffix(".json").write_text(json.dumps({"tokens": names, "blank": names[model.units.blank]}))
        against_other("CTC, text", partial(search, scores, False))
        against_other("CTC, timed words", partial(search, scores, True))
    against_other("HMM", partial(transcribe, arguments.hmm_folder))


if __name__ == "__main__":
    main()
