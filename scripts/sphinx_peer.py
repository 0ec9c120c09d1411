"""PocketSphinx's results with its default settings, for the benchmarks that compare more than words."""

import json
import re
import time
from pathlib import Path
from typing import NamedTuple

import pocketsphinx
import soundfile

_FILLER = re.compile(r"<.*>|\[.*\]")


class Heard(NamedTuple):
    words: list[str]
    confidences: list[float]
    seconds: float  # Of CPU time.
    lattice: Path


def run_pocketsphinx(files: list[Path], out: Path) -> dict[str, Heard]:
    """Decode 16 kHz mono files. That is slow, so results that are already in `out` are used again."""
    out.mkdir(parents=True, exist_ok=True)
    decoder, results = pocketsphinx.Decoder(loglevel="FATAL"), {}
    for file in files:
        record, lattice = out / f"{file.stem}.json", out / f"{file.stem}.slf"
        if not record.exists():
            samples, started = soundfile.read(file, dtype="int16")[0], time.process_time()
            decoder.start_utt()
            decoder.process_raw(samples.tobytes(), full_utt=True)
            decoder.end_utt()
            decoder.get_prob()  # Computes the posteriors.
            segments = [segment for segment in decoder.seg() if not _FILLER.fullmatch(segment.word)]
            words, seconds = [segment.word.split("(")[0] for segment in segments], time.process_time() - started
            decoder.get_lattice().write_htk(str(lattice))
            record.write_text(json.dumps([words, [segment.prob for segment in segments], seconds]))
        results[file.stem] = Heard._make([*json.loads(record.read_text()), lattice])
    return results
