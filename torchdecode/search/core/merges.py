"""A log of the paths that lost a recombination inside a word, from which its rivals are read with their true scores.

Two paths that meet have the same future. So the loser's past, with the winner's future, is a real path, and it lies as
far behind the winner's as it did when they met. A hypothesis points to its latest merge since its word began.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.search.core.engine import MERGE, NO_MERGE, NO_WORD_END, Merges
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.segments import Sweep, Tracer, fill_way
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF

_LATER = -2  # As a leaf: the word was not known yet, so it is the one that the winner went on to.

_VISIT = np.dtype([("merge", "i4"), ("leaf", "i4"), ("lag", "f8")], align=True)
_SEEN = np.dtype([("end", "i4"), ("leaf", "i4"), ("lag", "f8")], align=True)
_ADDED = np.dtype([("end", "i4"), ("segment", "i4")], align=True)


class MergeLog(NamedTuple):
    """What a search writes to."""

    merges: Merges
    used: NDArray[np.int64]  # (1,) how many merges there are
    beam: np.float32  # A path that is further behind is not logged.
    across_boundaries: bool  # Whether paths count that began their words in different frames.

    @classmethod
    def empty(cls, beam: float, *, across_boundaries: bool) -> "MergeLog":
        merges = Merges(np.zeros(0, MERGE), np.zeros(0, np.int32))
        return cls(merges, np.zeros(1, np.int64), np.float32(min(beam, -LOWEST_SCORE.item())), across_boundaries)


class MergeReader(NamedTuple):
    """Its scratch space is stamped with the word end that is being read, from 1, so it is never cleared."""

    merges: Merges
    waiting: NDArray[np.void]  # A stack.
    seen: NDArray[np.void]  # (merge,) its best visit
    added: NDArray[np.void]  # (1 + word end,) the latest segment from it

    @classmethod
    def of(cls, merges: Merges) -> "MergeReader":
        size = len(merges.log) + 1
        return cls(merges, np.empty(size, _VISIT), np.zeros(size, _SEEN), np.zeros(len(merges.latest) + 1, _ADDED))


@step
def log_merge(log: MergeLog, word_ends: NDArray[np.void], winner: Any, loser: Any, lag: Number) -> None:
    """Note that one token has beaten another, unless that brings no other words."""
    is_same_word = winner["word_end"] == loser["word_end"] and winner["leaf"] == loser["leaf"]
    has_other_merges = loser["merge"] != NO_MERGE and loser["merge"] != winner["merge"]
    if lag > log.beam or (is_same_word and not has_other_merges):
        return
    if not log.across_boundaries and _word_start(word_ends, winner) != _word_start(word_ends, loser):
        return
    merge = log.merges.log[log.used[0]]
    merge["previous"] = loser["word_end"]
    merge["leaf"] = _LATER if loser["leaf"] == winner["leaf"] == NO_LEAF else loser["leaf"]
    merge["lag"] = lag
    merge["of_winner"] = winner["merge"]
    merge["of_loser"] = loser["merge"]
    winner["merge"] = log.used[0]
    log.used[0] += 1


@step
def _word_start(word_ends: NDArray[np.void], token: Any) -> Number:
    return 0 if token["word_end"] == NO_WORD_END else word_ends[token["word_end"]]["frame"]


@step
def add_true_rivals(tracer: Tracer, sweep: Sweep, reader: MergeReader, own: int, slack: float) -> int:
    """Add the other ways into the end of the last segment, `own`, within `slack`. Return the new count of segments."""
    count = own + 1
    end = sweep.segments[own]["target"] - 1
    _note_segment(reader, sweep.segments[own], own)
    size = _push(reader, 0, reader.merges.latest[end], sweep.ends[end]["leaf"], 0.0)
    while size and count < len(sweep.segments):
        size -= 1
        visit = reader.waiting[size]
        number, leaf, lag = visit["merge"], visit["leaf"], visit["lag"]
        seen = reader.seen[number]
        if seen["end"] == end + 1 and seen["leaf"] == leaf and seen["lag"] <= lag:
            continue
        seen["end"], seen["leaf"], seen["lag"] = end + 1, leaf, lag

        merge = reader.merges.log[number]
        rival_leaf = leaf if merge["leaf"] == _LATER else merge["leaf"]
        rival_lag = lag + merge["lag"]
        if rival_lag <= slack:
            count = _add_rival(tracer, sweep, reader, merge["previous"], rival_leaf, end, rival_lag, count)
            size = _push(reader, size, merge["of_loser"], rival_leaf, rival_lag)
        size = _push(reader, size, merge["of_winner"], leaf, lag)
    return count


@step
def _push(reader: MergeReader, size: int, merge: Number, leaf: Number, lag: float) -> int:
    if merge == NO_MERGE:
        return size
    visit = reader.waiting[size]
    visit["merge"], visit["leaf"], visit["lag"] = merge, leaf, lag
    return size + 1


@step
def _add_rival(
    tracer: Tracer, sweep: Sweep, reader: MergeReader, previous: Number, leaf: Number, end: int, lag: float, count: int
) -> int:
    """Of the ways that differ only in their alignment, one segment keeps the best."""
    ends, to_end, segments = sweep
    segment = segments[count]
    fill_way(tracer, ends, previous, leaf, end, segment)
    segment["acoustic"] -= lag
    segment["best"] = False
    if previous != NO_WORD_END:
        to_end[previous] = max(to_end[previous], ends[end]["score"] - lag - ends[previous]["score"] + to_end[end])

    added = reader.added[segment["source"]]
    if added["end"] == end + 1 and segments[added["segment"]]["leaf"] == leaf:
        earlier = segments[added["segment"]]
        earlier["acoustic"] = max(earlier["acoustic"], segment["acoustic"])
        return count
    _note_segment(reader, segment, count)
    return count + 1


@step
def _note_segment(reader: MergeReader, segment: np.void, number: int) -> None:
    added = reader.added[segment["source"]]
    added["end"], added["segment"] = segment["target"], number
