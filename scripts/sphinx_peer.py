"""PocketSphinx's results with its default settings, for the benchmarks that compare more than words."""

import json
import math
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

import pocketsphinx

from torchdecode import WordGraph, read_graph
from torchdecode.audio.read import load_audio
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.results.lattice.word_graph import connect

_FILLER = re.compile(r"<.*>|\[.*\]")


class Heard(NamedTuple):
    words: list[str]
    confidences: list[float]
    lattice: Path


def hear(decoder: Any, file: Path) -> str:
    samples = (load_audio(file, None, 16000) * 32768).round().clip(-32768, 32767).astype("int16")
    decoder.start_utt()
    decoder.process_raw(samples.tobytes(), full_utt=True)
    decoder.end_utt()
    return str(decoder.hyp().hypstr) if decoder.hyp() else ""


def time_pocketsphinx(files: list[Path]) -> tuple[list[str], float]:
    """Return its texts, and its CPU seconds once it is loaded."""
    decoder = pocketsphinx.Decoder(loglevel="FATAL")
    started = time.process_time()
    return [hear(decoder, file) for file in files], time.process_time() - started


def run_pocketsphinx(files: list[Path], out: Path) -> dict[str, Heard]:
    """Decoding is slow, so results that are already in `out` are used again."""
    out.mkdir(parents=True, exist_ok=True)
    decoder = pocketsphinx.Decoder(loglevel="FATAL")
    results = {}
    for file in files:
        record = out / f"{file.stem}.json"
        lattice = out / f"{file.stem}.slf"
        if not record.exists():
            hear(decoder, file)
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
