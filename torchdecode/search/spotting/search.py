"""Viterbi over the keywords' network, from any start, and the peaks of each phrase's score."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.search.spotting.network import KeywordNetwork
from torchdecode.search.trellis.graphs import START

# A path's gain over the filler, and the frames of its words, without the end. Before its first word `end` is 0.
# `loss` is the most that a stretch up to here falls short by, beyond its allowance. The worst ended at `worst_end`.
TOKEN = np.dtype(
    [("gain", "f4"), ("first", "i4"), ("end", "i4"), ("loss", "f4"), ("worst_loss", "f4"), ("worst_end", "i4")]
)
PEAK = np.dtype([*TOKEN.descr, ("phrase", np.int32), ("due", np.int32)])  # It is told in the frame `due`.
_TOLD = -1
_NO_LOSS = np.float32(0)


class Rules(NamedTuple):
    least_gains: NDArray[np.float32]  # (phrase,)
    filler: int  # Its column,
    best: int  # and that of each frame's best score.
    allowance: np.float32  # What a right word may fall short of that by, in each frame.
    patience: int  # Frames that a peak waits for a better one.


class KeywordSearch:
    """One recording's or one stream's. Its memory does not grow."""

    def __init__(self, network: KeywordNetwork, rules: Rules) -> None:
        self.frames = 0
        self._network = network
        self._rules = rules
        self._tokens = np.zeros((2, len(network.labels)), TOKEN)  # For even and for odd frames.
        self._tokens["gain"] = -np.inf
        self._tokens["gain"][:, START] = 0
        self._latest = np.zeros(len(rules.least_gains), PEAK)
        self._latest["phrase"] = np.arange(len(rules.least_gains))
        self._latest["due"] = _TOLD

    def advance(self, scores: NDArray[np.float32]) -> NDArray[np.void]:
        """Return the peaks that scores (frame, column) settle."""
        peaks = np.empty(len(scores) * len(self._latest), PEAK)
        scores = np.ascontiguousarray(scores)
        count = _find_peaks(self._network, self._rules, scores, self.frames, self._tokens, self._latest, peaks)
        self.frames += len(scores)
        return peaks[:count]

    def finish(self) -> NDArray[np.void]:
        """Return the peaks that were still waiting."""
        return self._latest.compress(self._latest["due"] != _TOLD)


@kernel
def _find_peaks(
    network: KeywordNetwork,
    rules: Rules,
    scores: NDArray[np.float32],
    first_frame: int,
    tokens: NDArray[np.void],
    latest: NDArray[np.void],
    peaks: NDArray[np.void],
) -> int:
    count = 0
    for row in range(len(scores)):
        frame = first_frame + row
        current = tokens[frame % 2]
        _pass_tokens(network, rules, scores[row], frame, tokens[1 - frame % 2], current)
        for phrase in range(len(latest)):
            peak = latest[phrase]
            state, gain = _best_source(network.endings, network.first_ending, phrase, current)
            token = current[state]
            overlaps = token["first"] < peak["end"]
            is_new = gain > rules.least_gains[phrase] and (gain > peak["gain"] or not overlaps)
            if peak["due"] != _TOLD and (not overlaps if is_new else frame >= peak["due"]):
                peaks[count] = peak
                count += 1
                peak["due"] = _TOLD
            if is_new:
                peak["gain"] = gain
                peak["first"] = token["first"]
                peak["end"] = token["end"]
                peak["worst_loss"] = token["worst_loss"]
                peak["worst_end"] = token["worst_end"]
                peak["due"] = frame + rules.patience
    return count


@step
def _pass_tokens(
    network: KeywordNetwork,
    rules: Rules,
    scores: NDArray[np.float32],
    frame: int,
    previous: NDArray[np.void],
    current: NDArray[np.void],
) -> None:
    filler, enough = scores[rules.filler], scores[rules.best] - rules.allowance
    for state in range(START + 1, len(current)):
        source, gain = _best_source(network.arcs, network.first_arc, state, previous)
        before = previous[source]
        token = current[state]
        score = scores[network.labels[state]]
        token["gain"] = gain + (score - filler)
        token["loss"] = max(before["loss"] + (enough - score), _NO_LOSS) if network.is_judged[state] else _NO_LOSS
        token["worst_end"] = frame if token["loss"] > before["worst_loss"] else before["worst_end"]
        token["worst_loss"] = max(before["worst_loss"], token["loss"])
        token["first"] = before["first"] if before["end"] else frame
        token["end"] = frame + 1 if network.is_in_word[state] else before["end"]


@step
def _best_source(
    arcs: NDArray[np.void], firsts: NDArray[np.uint32], owner: int, tokens: NDArray[np.void]
) -> tuple[np.uint32, np.float32]:
    best = np.float32(-np.inf)
    source = np.uint32(START)
    for number in range(firsts[np.uint32(owner)], firsts[np.uint32(owner + 1)]):
        arc = arcs[number]
        gain = tokens[arc["source"]]["gain"] + arc["weight"]
        source = arc["source"] if gain > best else source
        best = max(gain, best)
    return source, best
