"""What the kernels read and write. A token is the hypothesis at one vertex."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.beam.compiled.composition import ARRIVAL

_PHONE = [("phone_score", "f4"), ("phone_frames", "f4")]  # So far. Only HMM state look-ahead keeps them.
TOKEN = np.dtype(
    [("vertex", "u4"), ("score", "f4"), ("leaf", "i4"), ("word_end", "i4"), ("entry", "u4"), ("merge", "i4"), *_PHONE],
    align=True,
)
LEAVING = np.uint32(2**32 - 1)  # The entry of a token that has ended its word, and has yet to take an exit.
# A token about to leave by a run of arcs: those within its word, or those that end it.
DEPARTURE = np.dtype([(name, "u4") for name in ("token", "first_arc", "end_arc", "first_edge", "barred")], align=True)
MOVE = np.dtype([("token", "u4"), ("arc", "u4"), ("edge", "u4")], align=True)
STATUS = np.dtype(
    [
        ("tokens", "u8"),
        ("word_ends", "u8"),
        ("offset", "f8"),  # Taken out of the tokens' scores, to keep them precise in float32.
        ("room_needed", "u8"),  # By the latest frame, in each buffer.
    ],
    align=True,
)
# The fields of Beam that one frame fills. They are all equally long.
FRAME_LISTS: dict[str, np.dtype[Any]] = {
    "tokens": TOKEN,
    "pruning_scores": np.dtype("f4"),
    "survivors": TOKEN,
    "survivor_pruning_scores": np.dtype("f4"),
    "departures": DEPARTURE,
    "moves": MOVE,
    "new_moves": MOVE,
    "arrivals": ARRIVAL,
    "seen_nodes": np.dtype("u4"),
    "seen_histories": np.dtype("u4"),
}


class Rules(NamedTuple):
    beam: np.float32
    word_beam: np.float32
    max_hypotheses: np.uint64
    sum_alignments: bool
    barring: np.uint32  # Joined to a node's state by OR, it gives the state that the node's arcs must not lead to.
    by_state: bool  # Whether few states are possible in a frame, and runs of arcs are sorted by state.


class Beam(NamedTuple):
    """One recording's search."""

    tokens: NDArray[np.void]
    pruning_scores: NDArray[np.float32]  # Each token's score plus its acoustic look-ahead.
    survivors: NDArray[np.void]  # Tokens.
    survivor_pruning_scores: NDArray[np.float32]
    departures: NDArray[np.void]
    moves: NDArray[np.void]
    new_moves: NDArray[np.void]  # Those whose edges have no target yet.
    arrivals: NDArray[np.void]
    seen_nodes: NDArray[np.uint32]  # Hash sets, to count the distinct ones.
    seen_histories: NDArray[np.uint32]
    word_ends: NDArray[np.void]
    likely_states: NDArray[np.uint32]
    status: NDArray[np.void]
    tally: NDArray[np.void]
