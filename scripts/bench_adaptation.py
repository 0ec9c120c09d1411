"""Adapt to each speaker of a folder without transcripts, and count the errors before and after.

    python scripts/bench_adaptation.py FOLDER

The folder holds audio files and a `text` file of `ID word word ...` lines. An id starts with its speaker and a hyphen.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from bench_corpus import table

import torchdecode
from torchdecode.audio.sources.find import find_audio
from torchdecode.results.files.transcripts import read_texts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    folder = parser.parse_args().folder
    torch.set_num_threads(1)
    texts = read_texts(folder / "text")
    speakers = defaultdict(list)
    for file in find_audio(folder):
        speakers[file.stem.split("-")[0]].append(file)

    before: dict[Any, str] = {}
    after: dict[Any, str] = {}
    seconds = 0.0
    for files in speakers.values():
        with tempfile.TemporaryDirectory() as scratch:
            started = time.process_time()
            path = Path(scratch, "speaker.safetensors")
            torchdecode.adapt(files, path)
            seconds += time.process_time() - started
            for heard, adaptation in ((before, None), (after, path)):
                heard |= {
                    one.id: one.text for one in torchdecode.Recognizer.load(adaptation=adaptation).transcribe(files)
                }

    groups = {name: [file.stem for file in files] for name, files in speakers.items()}
    rows = []
    for label, names in (groups | {"all": list(texts), "odd lines": list(texts)[::2]}).items():
        said, *heard_both = ({name: side[name] for name in names} for side in (texts, before, after))
        old, new = (torchdecode.word_errors(said, heard).wer for heard in heard_both)
        rows.append((label, len(names), old, new, 100 * (1 - new / old) if old else "-"))
    table(f"Adapting took {seconds:.0f} CPU seconds", ("", "recordings", "WER", "adapted", "% fewer errors"), rows)


if __name__ == "__main__":
    main()
