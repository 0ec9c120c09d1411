"""The times and confidences of a result's words. `word_graph.confidences` is the twin."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import Scratch
from torchdecode.base.kernels.jit import direct, kernel, step
from torchdecode.results.lattice.word_graph import LEAST_DOUBT
from torchdecode.search.core.best_path import SPAN, find_words
from torchdecode.search.core.word_arcs import WordArcs, join_segments, room_needed
from torchdecode.search.options import SearchOptions

_START, _END, _CONFIDENCE = range(3)
_NO_PLACES = np.zeros(0, np.int32)


class _Room(NamedTuple):
    words: WordArcs
    spans: NDArray[np.void]
    pieces: NDArray[np.int32]
    times: NDArray[np.float64]


_scratch = Scratch(
    lambda size: _Room(WordArcs.room(size), np.empty(size, SPAN), np.empty(size, np.int32), np.empty((size, 3)))
)


def word_times(
    segments: NDArray[np.void],
    places: NDArray[np.int32] | None,
    frame_seconds: float,
    options: SearchOptions,
    word_cost: float,
) -> list[list[float]]:
    """Return the start and the end in seconds, and the confidence, of each word on the best path.

    places: where each frame that was searched stood, if some were skipped.
    """
    scale, slope, offset, _ = options.calibration.for_recording(word_cost)
    calibration = scale / max(options.lm_weight, 1), float(slope), float(offset)
    joining = float(options.lm_weight), float(options.graph_beam), options.spellings_per_node
    room = _scratch.of_size(room_needed(segments, options))
    count = _time_words(segments, joining, _NO_PLACES if places is None else places, frame_seconds, calibration, room)
    times: list[list[float]] = room.times[:count].tolist()
    return times


@direct
@kernel
def _time_words(
    segments: NDArray[np.void],
    joining: tuple[float, float, int],
    places: NDArray[np.int32],
    frame_seconds: float,
    calibration: tuple[float, float, float],
    room: _Room,
) -> int:
    count = find_words(segments, room.spans, room.pieces)[0]
    lm_weight, beam, spellings = joining
    join_segments(segments, lm_weight, beam, spellings, room.words)
    _fill_times(room.words, places, frame_seconds, calibration, room.spans[:count], room.times[:count])
    return count


@step
def _fill_times(
    words: WordArcs,
    places: NDArray[np.int32],
    frame_seconds: float,
    calibration: tuple[float, float, float],
    spans: NDArray[np.void],
    times: NDArray[np.float64],
) -> None:
    scale, slope, offset = calibration
    total = _sum_paths(words, scale)
    times[:, _CONFIDENCE] = 0
    for arc in words.arcs[: words.used[0]]:
        number = _first_to_end_after(spans, arc["start"])
        while number < len(spans) and spans[number]["start"] < arc["end"]:
            span = spans[number]
            if span["text_hash"] == arc["text_hash"]:
                around = words.nodes[arc["source"]]["forward"] + words.nodes[arc["target"]]["backward"]
                overlap = _place(places, min(arc["end"], span["end"])) - _place(
                    places, max(arc["start"], span["start"])
                )
                times[number, _CONFIDENCE] += overlap * math.exp(around + scale * arc["score"] - total)
            number += 1

    for number in range(len(spans)):
        start, end = _place(places, spans[number]["start"]), _place(places, spans[number]["end"])
        share = min(max(times[number, _CONFIDENCE] / (end - start), LEAST_DOUBT), 1 - LEAST_DOUBT)
        odds = math.exp(slope * math.log(share / (1 - share)) + offset)
        times[number, _START] = np.rint(start * frame_seconds * 1e6) / 1e6
        times[number, _END] = np.rint(end * frame_seconds * 1e6) / 1e6
        times[number, _CONFIDENCE] = np.rint(odds / (1 + odds) * 1e4) / 1e4


@step
def _sum_paths(words: WordArcs, scale: float) -> Any:
    """Give each node the log-sums of the paths to and from it, and return that of all paths."""
    arcs = words.arcs[: words.used[0]]
    for node in words.nodes[: words.used[2]]:
        node["forward"] = node["backward"] = -math.inf
    words.nodes[0]["forward"] = 0
    words.nodes[arcs[len(arcs) - 1]["target"]]["backward"] = 0
    for arc in arcs:
        target = words.nodes[arc["target"]]
        target["forward"] = _log_add(target["forward"], words.nodes[arc["source"]]["forward"] + scale * arc["score"])
    for number in range(len(arcs) - 1, -1, -1):
        arc = arcs[number]
        source = words.nodes[arc["source"]]
        source["backward"] = _log_add(source["backward"], words.nodes[arc["target"]]["backward"] + scale * arc["score"])
    return words.nodes[0]["backward"]


@step
def _log_add(one: float, other: float) -> float:
    if min(one, other) == -math.inf:
        return max(one, other)
    return max(one, other) + math.log1p(math.exp(-abs(one - other)))


@step
def _first_to_end_after(spans: NDArray[np.void], frame: int) -> int:
    low, high = 0, len(spans)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if spans[middle]["end"] > frame else (middle + 1, high)
    return low


@step
def _place(places: NDArray[np.int32], frame: Any) -> Any:
    return places[frame] if len(places) else frame
