"""Run Parakeet TDT v3 in torchdecode, transformers and ONNX Runtime, beside faster-whisper: whole commands, one thread.

    pip install -e ".[dev]" faster-whisper onnx onnxruntime
    python scripts/bench_parakeet.py FOLDER... [--only SYSTEM...] [--lm FILE --hotwords FILE]
    python scripts/bench_parakeet.py CORPORA --searches

FOLDER is as for bench_neural.py, and only its odd-numbered lines are run. The peers get a long recording in the
pieces that we cut it into, and are not timed for the cutting. Keep the machine otherwise idle.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import onnx_peer
from bench_hmm import Cost, measure
from bench_neural import RATE, Hear, compare, convert_whisper, load_faster_whisper, run_ours

MODEL = "nvidia/parakeet-tdt-0.6b-v3"
FULL = "LM and hotwords"
OURS = {"torchdecode": ["--model", MODEL], "en-us-large": ["--model", "en-us-large"]}
ONCE = {  # They are slow, or only asked for.
    "float32": ["--model", MODEL, "--precision", "float32"],
    "bfloat16": ["--model", MODEL, "--precision", "bfloat16"],
    "beam": ["--model", MODEL, "--search", "beam"],
    FULL: ["--model", MODEL],  # And --lm and --hotwords.
    "CTC": ["--model", "nvidia/parakeet-ctc-0.6b"],
    "en-us-neural": ["--model", "en-us-neural"],
}
TRANSFORMERS, ONNX, FASTER_WHISPER = PEERS = ("transformers", "ONNX Runtime", "faster-whisper")
ROWS = 256  # Of the bare products.


def load_transformers() -> Hear:
    import transformers

    transformers.logging.set_verbosity_error()
    processor = transformers.AutoProcessor.from_pretrained(MODEL)
    model = transformers.ParakeetForTDT.from_pretrained(MODEL)

    def hear(samples: Any) -> str:
        tokens = model.generate(**processor(samples, sampling_rate=RATE, return_tensors="pt")).sequences
        return str(processor.batch_decode(tokens, skip_special_tokens=True)[0])

    return hear


def run_peer(name: str, pieces: Sequence[Path], out: Path) -> None:
    """A peer's whole command. It imports nothing of ours, so that it pays for none of it."""
    import soundfile

    loaders = {
        ONNX: partial(onnx_peer.load, out / "onnx"),
        FASTER_WHISPER: partial(load_faster_whisper, out / "converted", 1),
    }
    hear = loaders.get(name, load_transformers)()
    words: dict[str, list[str]] = defaultdict(list)
    for piece in pieces:
        words[piece.stem] += hear(soundfile.read(piece, dtype="float32")[0]).split()
    (out / name).write_text("".join(f"{stem} {' '.join(own)}\n" for stem, own in words.items()), encoding="utf-8")


def pieces_of(file: Path, out: Path) -> list[Path]:
    """A short recording at the right rate stays as it is."""
    import soundfile

    from torchdecode.acoustic.neural.parakeet.profile import TRANSDUCER_PROFILE
    from torchdecode.audio.pieces import cut_into_pieces
    from torchdecode.audio.read import audio_blocks

    pieces = list(cut_into_pieces(audio_blocks(file, None, RATE), RATE, TRANSDUCER_PROFILE.piece_seconds))
    if len(pieces) == 1 and soundfile.info(file).samplerate == RATE:
        return [file]
    paths = [out / "pieces" / str(number) / f"{file.stem}.wav" for number in range(len(pieces))]
    for path, piece in zip(paths, pieces, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, piece.samples, RATE, "FLOAT")
    return paths


def run(name: str, files: Sequence[Path], out: Path) -> Cost:
    if name not in PEERS:
        return run_ours((OURS | ONCE)[name], files, out / name)
    pieces = [piece for file in files for piece in pieces_of(file, out)]
    return measure(sys.executable, __file__, *pieces, "--worker", name, "--out", out)[0]


def bare_speeds() -> dict[str, float]:
    """Return the times real time of the blocks' int8 products alone, on rows that are quantised already."""
    import numpy as np
    import torch

    from torchdecode.acoustic.neural.int8 import product
    from torchdecode.acoustic.neural.int8.onednn import OneDnnProduct, has_int8
    from torchdecode.acoustic.neural.parakeet.shape import read_shape
    from torchdecode.acoustic.neural.parakeet.weights import load_weights
    from torchdecode.acoustic.neural.projection import CODES, SCALES
    from torchdecode.base.kernels import tiles

    torch.set_num_threads(1)
    shape = read_shape(MODEL)
    stored = load_weights(MODEL, shape, torch.int8)
    layers = [key.removesuffix(CODES) for key in stored if key.startswith("blocks.") and key.endswith(CODES)]
    calls: dict[str, list[Callable[[], object]]] = defaultdict(list)
    outputs = {
        size: np.zeros((ROWS, size), np.float32) for size in {stored[layer + SCALES].shape[1] for layer in layers}
    }
    for layer in layers:
        weights = product.Weights(stored[layer + CODES], stored[layer + SCALES])
        panels, quads, lanes = weights.codes.shape
        codes = product.Codes.empty(ROWS, 4 * quads)
        rows = np.random.default_rng(0).standard_normal((ROWS, 4 * quads), np.float32)
        product.quantise(0, ROWS, rows, rows[:0], rows, codes)
        room = np.empty((panels, tiles.ROWS, lanes), np.float32)
        arguments = codes, weights, 0, False, room, outputs[panels * lanes]
        calls["ours"].append(partial(product.multiply, 0, panels, *arguments))
        if has_int8():
            theirs = OneDnnProduct(torch.randn(panels * lanes, 4 * quads), torch.zeros(panels * lanes))
            calls["oneDNN's"].append(partial(theirs.multiply, torch.from_numpy(rows).mul(20).to(torch.uint8)))

    def speed(own: list[Callable[[], object]]) -> float:
        started = time.process_time()
        for call in own:
            call()
        return ROWS * shape.hop / RATE / (time.process_time() - started)

    return {name: float(np.median([speed(own) for _ in range(5)])) for name, own in calls.items()}


def same_texts(out: Path, one: str, other: str) -> str:
    ours, theirs = (sorted((out / name).read_text(encoding="utf-8").splitlines()) for name in (one, other))
    same = sum(a.split() == b.split() for a, b in zip(ours, theirs, strict=True))
    return f"{one} and {other} give the same text for {same} of {len(ours)} recordings"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--only", nargs="+", choices=[*OURS, *ONCE, *PEERS], default=["torchdecode", *PEERS])
    parser.add_argument("--out", type=Path, default=Path("bench-parakeet"), help="for transcripts and models")
    parser.add_argument("--lm", help=f"for the system {FULL!r}")
    parser.add_argument("--hotwords", help="likewise")
    parser.add_argument(
        "--searches", action="store_true", help="compare their errors, on the folder of all the corpora"
    )
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    out, systems = arguments.out, arguments.only
    if arguments.worker:
        run_peer(arguments.worker, arguments.paths, out)
        return
    if arguments.searches:
        from transducer_checks import Checks

        return Checks(MODEL, arguments.paths[0]).run()
    if FULL in systems:
        if not (arguments.lm and arguments.hotwords):
            parser.error(f"{FULL!r} needs --lm and --hotwords")
        ONCE[FULL] += ["--lm", arguments.lm, "--hotwords", arguments.hotwords]
    out.mkdir(parents=True, exist_ok=True)
    if FASTER_WHISPER in systems:
        convert_whisper(out / "converted")
    if ONNX in systems:
        onnx_peer.export(MODEL, out / "onnx")
    for folder in arguments.paths:
        speeds = compare(folder, systems, out, run, OURS, ONCE)
        if {"float32", TRANSFORMERS} <= set(systems):
            print(same_texts(out, "float32", TRANSFORMERS))
        if {"torchdecode", ONNX} <= set(systems):
            bare = bare_speeds()
            each = ", and ".join(f"{name} at {speed:.1f}" for name, speed in bare.items())
            share = speeds["torchdecode"] / max(bare.values())
            print(f"The bare int8 products run: {each}. The whole command has {share:.0%} of the faster's speed.")


if __name__ == "__main__":
    main()
