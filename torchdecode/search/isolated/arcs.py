"""Arc likelihoods (appendix C): for each arc, the best that any path through it can do on the whole word.

All the arcs that leave a node start from the same vector over time, so every phone is run from it as one batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES
from torchdecode.search.isolated.networks import NULL, SyllableNetworks

Floats = NDArray[np.float32]


class _Phones(NamedTuple):
    """Context-free HMMs, in one direction of time. Phones are padded to a multiple of LANES."""

    emissions: Floats  # (frame, depth, phone)
    weights: Floats  # (from, to, phone): from the entry or a state, to a state or the exit
    silence: int


class _Room(NamedTuple):
    states: Floats  # (2, 1 + depth, phone) for even and odd frames; the first row is the entry
    leaving: Floats  # (time, phone)


class ArcScorer:
    def __init__(self, topology: Topology, networks: SyllableNetworks) -> None:
        phones = len(topology.phones)
        depth = topology.depth
        self._networks = networks
        self._silence = topology.silence
        self._columns, self._first_column = _context_free_columns(topology)
        self._places = np.resize(np.arange(phones * depth), (simd.round_up(phones), depth)).T
        self._weights = np.full((depth + 1, depth + 1, simd.round_up(phones)), -np.inf, np.float32)
        self._weights[0, 0] = 0
        self._weights[1:, :, :phones] = topology.transitions[topology.unit_matrix[:phones]].transpose(1, 2, 0)
        self._reversed_weights = self._weights[::-1, ::-1].swapaxes(0, 1).copy()
        self._by_target = (-networks.arcs["target"]).argsort(kind="stable")

    def likelihoods(self, scores: Floats, counts: Sequence[int]) -> list[Floats]:
        """Return those of the syllabic graph of each count, for (frame, state) scores with silence at both ends."""
        arcs = self._networks.arcs
        ends = self._networks.count_ends
        emissions = np.maximum.reduceat(scores[:, self._columns], self._first_column, axis=1)[:, self._places]
        forward = _Phones(np.ascontiguousarray(emissions), self._weights, self._silence)
        backward = _Phones(emissions[::-1, ::-1].copy(), self._reversed_weights, self._silence)
        times = len(scores) + 1
        phones = self._weights.shape[2]
        room = _Room(np.empty((2, *self._weights.shape[1:]), np.float32), np.empty((times, phones), np.float32))
        before, after = np.empty((2, ends[max(counts)] + 1, times), np.float32)
        _forward(arcs[: arcs["source"].searchsorted(len(before) - 1)], forward, room, before)
        found = []
        for count in counts:
            found.append(np.full(len(arcs), -np.inf, np.float32))
            order = self._by_target[arcs["target"][self._by_target] <= ends[count]]
            _backward(arcs, order, backward, room, (before, after[: ends[count] + 1]), found[-1])
        return found


def _context_free_columns(topology: Topology) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Return, for each phone and depth in turn, the columns whose best is its score, and where each such run begins.

    Sphinx models have states for this. Our own have none, so all the tied states at that place compete.
    """
    if topology.unit_table is None:
        own = topology.unit_states[: len(topology.phones)].ravel()
        return own, np.arange(len(own))
    places = topology.state_phones * topology.depth + topology.state_depths
    columns = places.argsort(kind="stable")
    return columns, places[columns].searchsorted(np.arange(len(topology.phones) * topology.depth))


@kernel
def _forward(arcs: NDArray[np.void], phones: _Phones, room: _Room, before: Floats) -> None:
    """Fill (node, time) with the best way to each node."""
    _begin_with_silence(phones, room, before, 0)
    for number in range(len(arcs)):
        arc = arcs[number]
        if number == 0 or arc["source"] != arcs[number - 1]["source"]:
            _run_phones(phones, room, before[arc["source"]])
        _raise(before[arc["target"]], room, before[arc["source"]], arc["phone"])


@kernel
def _backward(
    arcs: NDArray[np.void],
    order: NDArray[np.int64],
    phones: _Phones,
    room: _Room,
    vectors: tuple[Floats, Floats],
    found: Floats,
) -> None:
    """The same from the last node, with time reversed. Where the two meet lies each arc's likelihood."""
    before, after = vectors
    _begin_with_silence(phones, room, after, len(after) - 1)
    for place in range(len(order)):
        arc = arcs[order[place]]
        best = np.float32(-math.inf)
        if place == 0 or arc["target"] != arcs[order[place - 1]]["target"]:
            _run_phones(phones, room, after[arc["target"]])
        _raise(after[arc["source"]], room, after[arc["target"]], arc["phone"])
        for time in range(after.shape[1]):
            rest = after[arc["target"], time] if arc["phone"] == NULL else room.leaving[time, np.uint32(arc["phone"])]
            through = before[arc["source"], after.shape[1] - 1 - time] + rest
            best = through if through > best else best
        found[order[place]] = best


@step
def _begin_with_silence(phones: _Phones, room: _Room, vectors: Floats, node: int) -> None:
    vectors[:] = -math.inf
    vectors[node, 0] = 0
    _run_phones(phones, room, vectors[node])
    for time in range(vectors.shape[1]):
        vectors[node, time] = room.leaving[time, phones.silence]


@step
def _raise(best: Floats, room: _Room, entering: Floats, phone: int) -> None:
    for time in range(len(best)):
        own = entering[time] if phone == NULL else room.leaving[time, np.uint32(phone)]
        best[time] = own if own > best[time] else best[time]


@step
def _run_phones(phones: _Phones, room: _Room, entering: Floats) -> None:
    """Fill `room.leaving` with every phone's score, if it is entered with these scores over time."""
    depth = phones.emissions.shape[1]
    room.states[0, :] = room.leaving[0, :] = -math.inf
    for lane in range(0, phones.emissions.shape[2], LANES):
        for frame in range(len(phones.emissions)):
            now = room.states[frame & 1]
            following = room.states[1 - (frame & 1)]
            leaving = simd.repeat(-math.inf)
            simd.store(now, (0, lane), entering[frame])
            for state in range(depth):
                best = simd.repeat(-math.inf)
                for source in range(state + 2):
                    best = simd.maximum(
                        best, simd.load(now, (source, lane)) + simd.load(phones.weights, (source, state, lane))
                    )
                best = best + simd.load(phones.emissions, (frame, state, lane))
                simd.store(following, (state + 1, lane), best)
                leaving = simd.maximum(leaving, best + simd.load(phones.weights, (state + 1, depth, lane)))
            simd.store(room.leaving, (frame + 1, lane), leaving)
