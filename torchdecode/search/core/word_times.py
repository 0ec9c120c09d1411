"""The times and confidences of a result's words. `word_graph.confidences` is the twin."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.calibration import Calibration
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.results.lattice.word_graph import LEAST_DOUBT
from torchdecode.search.core.word_arcs import WordArcs

# A word of the result. Frames are those that were searched.
SPAN = np.dtype([("start", "i4"), ("end", "i4"), ("text_hash", "u4")], align=True)
_START, _END, _CONFIDENCE = range(3)


@kernel
def fill_times(
    words: WordArcs,
    places: NDArray[np.int32],
    frame_seconds: float,
    calibration: Calibration,
    spans: NDArray[np.void],
    times: NDArray[np.float64],
) -> None:
    """Fill (word, 3) with each span's start and end in seconds, and its confidence.

    places: where each frame that was searched stood, or nothing if none was skipped.
    calibration: with a scale for the scores as they are.
    """
    total = _sum_paths(words, calibration.scale)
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
                times[number, _CONFIDENCE] += overlap * math.exp(around + calibration.scale * arc["score"] - total)
            number += 1

    for number in range(len(spans)):
        start, end = _place(places, spans[number]["start"]), _place(places, spans[number]["end"])
        share = min(max(times[number, _CONFIDENCE] / (end - start), LEAST_DOUBT), 1 - LEAST_DOUBT)
        odds = math.exp(calibration.slope * math.log(share / (1 - share)) + calibration.offset)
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
