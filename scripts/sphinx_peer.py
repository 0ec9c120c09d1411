"""PocketSphinx's results with its default settings, for the benchmarks that compare more than words."""

import json
import math
import re
from pathlib import Path
from typing import NamedTuple

import pocketsphinx
import soundfile

from torchdecode import WordGraph, read_graph
from torchdecode.graph.paths import distinct_paths
from torchdecode.graph.word_graph import connect

_FILLER = re.compile(r"<.*>|\[.*\]")


class Heard(NamedTuple):
    words: list[str]
    confidences: list[float]
    lattice: Path


def run_pocketsphinx(files: list[Path], out: Path) -> dict[str, Heard]:
    """Decode 16 kHz mono files. That is slow, so results that are already in `out` are used again."""
    out.mkdir(parents=True, exist_ok=True)
    decoder, results = pocketsphinx.Decoder(loglevel="FATAL"), {}
    for file in files:
        record, lattice = out / f"{file.stem}.json", out / f"{file.stem}.slf"
        if not record.exists():
            samples = soundfile.read(file, dtype="int16")[0]
            decoder.start_utt()
            decoder.process_raw(samples.tobytes(), full_utt=True)
            decoder.end_utt()
            decoder.get_prob()  # Computes the posteriors.
            segments = [segment for segment in decoder.seg() if not _FILLER.fullmatch(segment.word)]
            words = [segment.word.split("(")[0] for segment in segments]
            decoder.get_lattice().write_htk(str(lattice))
            record.write_text(json.dumps([words, [segment.prob for segment in segments]]))
        results[file.stem] = Heard._make([*json.loads(record.read_text())[:2], lattice])
    return results


class Lattice:
    """Its file has no LM scores, so it is pruned as PocketSphinx itself does it: by the posteriors that it lists."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"a=\S+\s+p=(\S+)", lambda match: f"a={math.log(max(float(match[1]), 1e-300))}", path.read_text())
        (copy := path.with_suffix(".posteriors.slf")).write_text(text)
        self.graph = graph = read_graph(copy)
        self._keys = graph.arcs["acoustic"].copy()
        self._keys[next(distinct_paths(graph.arcs, graph.scores(), len(graph.times)))] = math.inf  # One path must stay.

    def pruned(self, least_log_posterior: float) -> WordGraph:
        return connect(self.graph.times, self.graph.arcs[self._keys >= least_log_posterior], self.graph.words, 1)
