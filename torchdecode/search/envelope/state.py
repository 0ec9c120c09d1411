"""What the envelope search's kernels read and write.

Times lie between frames: a token at time t has consumed the frames before t. Each frame's scores are relative to its
best pruning score, so that scores at different times can be compared.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.core.engine import WORD_END
from torchdecode.search.core.segments import Tracer

NONE = -1
LONGEST_WORD = 300  # Frames that a match goes on for, after the last end of the path that it extends.
END_REACH = 100  # A path's ends lie within this many frames of the most likely one.
HORIZON = 200  # A dead path is forgotten once the search has extended one that is this much longer.
INTAKE = 64  # Frames that go into the rings at a time.
RING = 1024  # Times that are held: more than all of these, and END_REACH twice.

_WAY = [("node", "i4"), ("time", "i4"), ("previous", "i4"), ("origin", "i4"), ("entry", "i4"), ("score", "f8")]
# `previous` is a token, `origin` the end that its word began at, and `entry` the arc by which it left that.
TOKEN = np.dtype([*_WAY, ("pruning_score", "f8"), ("look_ahead", "f8")], align=True)
CROSSING = np.dtype([*_WAY, ("next", "i4")], align=True)  # A way into a candidate's last phone or token.
CANDIDATE = np.dtype(
    [("leaf", "i4"), ("history", "i4"), ("first", "i4"), ("last", "i4"), ("gain", "f8"), ("lead", "f8")], align=True
)
LOOK_AHEAD = np.dtype([("extension", "i8"), ("value", "f8")], align=True)
END = np.dtype([*((name, WORD_END[name]) for name in WORD_END.names or ()), ("pruning_score", "f8")], align=True)
PATH = np.dtype(
    [
        ("parent", "i4"),
        ("first_end", "i4"),
        ("last_end", "i4"),
        ("start", "i4"),  # Its last word's profile covers the times after this,
        ("time", "i4"),  # up to its most likely end.
        ("profile", "i4"),
        ("goes_on", "?"),  # It ends in a pause that had to be cut short.
        ("drawn", "i8"),  # The latest round in which its profile went into the envelope,
        ("drawn_to", "i4"),  # and up to which time.
    ],
    align=True,
)
PARTIAL = np.dtype([("time", "i4"), ("path", "i4"), ("score", "f8")], align=True)
_COUNTS = (
    "tokens",
    "first_new",
    "tree_tokens",
    "crossings",
    "candidates",
    "candidates_left",
    "ends",
    "paths",
    "profiles",
)
_PLACES = ("first_partial", "end_partial", "extended", "best_complete", "time", "stop", "frames", "floor", "round")
STATUS = np.dtype(
    [
        *((name, "i8") for name in (*_COUNTS, *_PLACES)),
        ("finished", "?"),  # Whether `frames` are all that there will be.
        ("cutoff", "f8"),
        ("best_total", "f8"),
    ],
    align=True,
)


class Rules(NamedTuple):
    width: float
    beam: float
    word_beam: float
    max_tokens: int  # In one frame of one match.
    max_candidates: int
    budget: int  # Tokens for each frame, on average.
    horizon: int
    bars_repeats: bool


class Window(NamedTuple):
    """Rings, by the time after each frame."""

    scores: NDArray[np.float32]  # (time, column)
    pruning_scores: NDArray[np.float32]  # (time, column)
    ceiling: NDArray[np.float64]  # The best pruning score that any match has had.
    envelope: NDArray[np.float64]
    capped: NDArray[np.bool_]


class Match(NamedTuple):
    """Scratch space for one extension. A slot is stale unless what it points at points back."""

    tokens: NDArray[np.void]
    token_slots: NDArray[np.int32]  # (node,)
    look_aheads: NDArray[np.void]  # (node,)
    crossings: NDArray[np.void]
    candidates: NDArray[np.void]
    candidate_slots: NDArray[np.int32]  # (leaf,)


class Store(NamedTuple):
    """What grows with the recording."""

    ends: NDArray[np.void]
    paths: NDArray[np.void]
    profiles: NDArray[np.float64]
    partial: NDArray[np.void]  # Sorted: the longest and best is the last.


class EnvelopeState(NamedTuple):
    tracer: Tracer
    finishes: NDArray[np.float32]  # (history,), or empty for an outside LM
    rules: Rules
    window: Window
    match: Match
    store: Store
    best_ends: NDArray[np.int32]  # By a hash of history, node and time. A collision only costs work.
    status: NDArray[np.void]
    tally: NDArray[np.void]
