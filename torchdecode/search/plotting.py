"""A picture of one decoding: the spectrogram with its words, their rivals in the word graph, and the effort."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.samples import Samples
from torchdecode.base.errors import FileError, file_errors
from torchdecode.base.storage.atomic import replacing
from torchdecode.results.lattice.arcs import NO_WORD
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Transcript
from torchdecode.search.beam.compiled.engine import CompiledEngine
from torchdecode.search.core.engine import Startable
from torchdecode.search.core.handover import blocks_on_cpu
from torchdecode.search.core.passes import pass_for
from torchdecode.search.core.result import Request, result_of
from torchdecode.search.options import BeamOptions, SearchOptions
from torchdecode.search.space.space import SearchSpace

FORMATS = ("png", "svg", "pdf")

_INCHES_A_SECOND = 2.2  # Room for short words at the usual rate of speech.
_LEAST_INCHES = 9.0

_DECIBELS = 70  # The spectrogram's range, below its peak.
_WINDOW_SECONDS = 0.016  # Between a wide-band and a narrow-band spectrogram.

_LANES = 6  # For rival words, one above the other.
_LEAST_POSTERIOR = 0.003  # Of a rival that is drawn.
_POSTERIOR_SCALE = 0.5  # Flattens the posteriors, so that rivals show at all.
_HARMLESS_OVERLAP = 0.025  # Seconds that neighbours in a lane may share.

_SURE = colormaps["RdYlBu"]
_INK = "#33506e"
_ACCENT = "#d9822b"
_TEXT: dict[str, Any] = {"ha": "center", "va": "center", "parse_math": False, "clip_on": True}


class _Rival(NamedTuple):
    word: str
    start: float
    end: float
    posterior: float


class _CountingEngine(CompiledEngine):
    """Goes a frame at a time, and notes the tally after each."""

    def begin(self) -> None:
        super().begin()
        self.tallies = [self.tally.copy()]

    def advance(
        self, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32], startable: Startable = None
    ) -> bool:
        for frame in (slice(first, first + 1) for first in range(len(scores))):
            if not super().advance(
                scores[frame], pruning_scores[frame], None if startable is None else startable[frame]
            ):
                return False
            self.tallies.append(self.tally.copy())
        return True


class Counts(NamedTuple):
    """The search's effort. Each is (frame,)."""

    times: NDArray[np.floating]
    hypotheses: NDArray[np.float64]
    word_ends: NDArray[np.float64]


def check_picture(path: Path) -> str:
    kind = path.suffix.lower()[1:]
    if kind not in FORMATS:
        raise FileError(path, "the name must end in .png, .svg or .pdf")
    return kind


def draw(
    samples: Samples, rate: int, transcript: Transcript, counts: Counts, start: float, title: str, path: Path
) -> None:
    """`start` is the time of the first sample."""
    end = start + len(samples) / rate
    figure = Figure(figsize=(max(_INCHES_A_SECOND * (end - start), _LEAST_INCHES), 6), layout="constrained")
    words, spectrum, graph, effort = figure.subplots(4, sharex=True, height_ratios=[1.15, 2.2, 1.9, 1.1])
    _draw_words(words, spectrum, transcript, start)
    _draw_spectrum(spectrum, samples, rate, (start, end))
    _draw_graph(graph, transcript.graph, start)
    _draw_effort(effort, counts, start)
    words.set_title(title if transcript.matched else f"{title}: no match", loc="left", fontsize=10, parse_math=False)
    effort.set(xlim=(start, end), xlabel="seconds")
    with file_errors(path), replacing(path) as scratch:
        figure.savefig(scratch, format=check_picture(path), dpi=100)


def _draw_words(axes: Any, spectrum: Any, transcript: Transcript, start: float) -> None:
    for number, word in enumerate(transcript.words):  # On two levels by turns, so that short words have room.
        low = 0.5 * (1 - number % 2)
        left, right = start + word.start, start + word.end
        axes.axvspan(left, right, low, low + 0.48, facecolor=_SURE(word.confidence), alpha=0.45, lw=0)
        axes.text((left + right) / 2, low + 0.33, word.word, fontsize=10, **_TEXT)
        axes.text((left + right) / 2, low + 0.1, f"{word.confidence:.2f}".lstrip("0"), fontsize=7, **_TEXT)
        spectrum.vlines([left, right], 0, 1, "white", lw=0.5, alpha=0.6, transform=spectrum.get_xaxis_transform())
    axes.set(yticks=[], ylabel="words and\nconfidences", frame_on=False)
    axes.tick_params(bottom=False)


def _draw_spectrum(axes: Any, samples: Samples, rate: int, span: tuple[float, float]) -> None:
    size = round(_WINDOW_SECONDS * rate)
    emphasised = torch.from_numpy(np.diff(samples, prepend=samples[:1]))
    spectra = emphasised.stft(
        2 * size, size // 4, size, torch.hann_window(size), pad_mode="constant", return_complex=True
    )
    decibels = 20 * (spectra.abs() + 1e-9).log10().numpy()
    picture = {"origin": "lower", "aspect": "auto", "cmap": "magma", "extent": (*span, 0, rate / 2000)}
    axes.imshow(decibels, vmin=decibels.max() - _DECIBELS, **picture)
    axes.set_ylabel("kHz")


def _draw_graph(axes: Any, graph: WordGraph, start: float) -> None:
    """Each word goes in the highest lane that has room, likeliest first."""
    lanes: list[list[_Rival]] = [[] for _ in range(_LANES)]
    for rival in _rivals(graph):
        free = (n for n, lane in enumerate(lanes) if all(_overlap(rival, other) < _HARMLESS_OVERLAP for other in lane))
        lane = next(free, None)
        if lane is None:
            continue
        lanes[lane].append(rival)
        left = start + rival.start
        right = start + rival.end
        weight = min(rival.posterior, 1)
        axes.plot(
            [left, right], [lane + 0.3] * 2, "-o", color=_INK, lw=0.5 + 3 * weight, ms=2.5, alpha=0.4 + 0.6 * weight
        )
        axes.text((left + right) / 2, lane - 0.08, rival.word, fontsize=8, alpha=0.55 + 0.45 * weight, **_TEXT)
    axes.set(ylim=(max(sum(map(bool, lanes)), 3) - 0.4, -0.6), yticks=[], ylabel="word graph")


def _rivals(graph: WordGraph) -> list[_Rival]:
    """Arcs of one word that mostly overlap are merged into the likeliest."""
    posteriors = graph.posteriors(_POSTERIOR_SCALE / max(graph.lm_weight, 1))
    arcs = zip(posteriors.tolist(), graph.arcs[["source", "target", "word"]].tolist(), strict=True)
    rivals: dict[int, list[_Rival]] = {}
    for posterior, (source, target, word) in sorted(arcs, reverse=True):
        if word == NO_WORD:
            continue
        new = _Rival(graph.words[word], graph.times[source], graph.times[target], posterior)
        own = rivals.setdefault(word, [])
        place = next((place for place, old in enumerate(own) if 2 * _overlap(new, old) > new.end - new.start), None)
        if place is None:
            own.append(new)
        else:
            own[place] = own[place]._replace(posterior=own[place].posterior + posterior)
    likely = (rival for own in rivals.values() for rival in own if rival.posterior >= _LEAST_POSTERIOR)
    return sorted(likely, key=lambda rival: -rival.posterior)


def _overlap(one: _Rival, other: _Rival) -> float:
    return min(one.end, other.end) - max(one.start, other.start)


def count_effort(space: SearchSpace, options: SearchOptions, batch: ScoreBatch, frame_seconds: float) -> Counts:
    assert isinstance(options, BeamOptions)
    engine = _CountingEngine(space, options)
    search_pass = pass_for(engine, space, options)
    search_pass.begin()
    for _, block in blocks_on_cpu(batch):
        search_pass.step(block[0])
    places = result_of(search_pass.end(Request(frame_seconds))).places
    tallies = np.concatenate(engine.tallies)
    searched = np.arange(len(tallies) - 1) if places is None else places[: len(tallies) - 1]
    counts = np.zeros((2, batch.frames))
    counts[:, searched] = [np.diff(tallies[name]) for name in ("hypotheses", "word_ends")]
    return Counts(frame_seconds * np.arange(batch.frames, dtype=np.float64), *counts)


def _draw_effort(axes: Any, counts: Counts, start: float) -> None:
    for own, colour, label in ((counts.hypotheses, _INK, "hypotheses"), (counts.word_ends, _ACCENT, "word ends")):
        axes.fill_between(start + counts.times, own, step="post", color=colour, lw=0, label=label)
    axes.set(ylabel="in a frame", ylim=(0, 1.35 * counts.hypotheses.max(initial=1)))
    axes.legend(loc="upper right", ncols=2, borderpad=0, frameon=False, fontsize=8, handlelength=1)
