"""Decode phones beside PocketSphinx's allphone search, against our own alignments of the true text.

    python scripts/bench_phones.py FOLDER [--models en-us en-us-neural]

FOLDER holds audio files and a `text` file. Both use PocketSphinx's phone trigram. The peer's LM weight is tuned on a
quarter of the even-numbered lines, and all are measured on the odd ones. With triphones the peer is slower than real
time, so that is measured on only a few recordings.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pocketsphinx
import torch
from bench_corpus import table
from bench_spotting import as_pcm

from torchdecode import Aligner, Recognizer, word_errors
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.results.files.transcripts import read_texts

PEER_WEIGHTS = (1.0, 2.0, 4.0, 6.5)
PEER_TRIPHONES = {"allphone_ci": False, "beam": 1e-20, "pbeam": 1e-20}  # The beams that its documentation gives.
FEW = 5


def true_phones(folder: Path) -> dict[Path, str]:
    aligner = Aligner.load()
    files = {file.stem: file for file in find_audio(folder)}
    alignments = {files[name]: aligner.align(files[name], text) for name, text in read_texts(folder / "text").items()}
    return {
        file: " ".join(phone.phone for word in alignment.words for phone in word.phones)
        for file, alignment in alignments.items()
    }


def peer(settings: dict[str, Any]) -> Callable[[Path], str]:
    decoder = pocketsphinx.Decoder(loglevel="FATAL", lm=None, allphone=str(locate(DEFAULT, "phone_lm")), **settings)

    def decode(file: Path) -> str:
        decoder.start_utt()
        decoder.process_raw(as_pcm(file), full_utt=True)
        decoder.end_utt()
        return " ".join(one.word for one in decoder.seg() or () if one.word != "SIL" and one.word.isalpha())

    return decode


def ours(model: str) -> Callable[[Path], str]:
    recognizer = Recognizer.load(model, phones=True)
    return lambda file: recognizer.transcribe(file)[0].text


def errors_and_seconds(decode: Callable[[Path], str], truth: list[tuple[Path, str]]) -> tuple[float, float]:
    started = time.process_time()
    heard = {file.stem: decode(file) for file, _ in truth}
    seconds = time.process_time() - started
    return word_errors({file.stem: phones for file, phones in truth}, heard).wer, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", default=["en-us", "en-us-neural"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    truth = list(true_phones(arguments.folder).items())

    weight = min(PEER_WEIGHTS, key=lambda weight: errors_and_seconds(peer({"lw": weight}), truth[1::8])[0])
    systems = {model: ours(model) for model in arguments.models}
    systems |= {"PocketSphinx": peer({}), f"with the LM weight {weight}": peer({"lw": weight})}
    header = ("", "phone errors, %", "CPU s")
    table("All", header, [(name, *errors_and_seconds(one, truth[::2])) for name, one in systems.items()])
    systems["and triphones"] = peer({"lw": weight, **PEER_TRIPHONES})
    few = truth[::2][:FEW]
    table(f"The first {FEW}", header, [(name, *errors_and_seconds(one, few)) for name, one in systems.items()])


if __name__ == "__main__":
    main()
