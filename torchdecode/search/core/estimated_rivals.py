"""The rivals of a word, estimated from the word ends alone, so that a search need keep no more than those.

A segment gets every other word end that could have led into it at the same frame, and after which the LM's history is
the same. It is taken to sound as it did after the winner. A CTC segment that only holds one token has a word end in
each of its frames, so there rivals can have a boundary of their own.
"""

from typing import Any

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.search.core.arcs import first_arc_to
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.core.lm_kernels import Number, look_ahead, weigh
from torchdecode.search.core.segments import Sweep, Tracer, fill_own, label, language_score
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD

_NO_ARC = -1
_ROUNDING = 1e-3  # What float32 scores may be off by.
# A word was scored after its winner's last phone. After another, it probably fits a little worse.
_OTHER_CONTEXT_COST = 3.0


@step
def add_estimated_rivals(tracer: Tracer, sweep: Sweep, own: Any, slack: float, count: int) -> int:
    """Add the other ways into a segment's end that are within `slack` of it. Return the new count of segments."""
    end = sweep.ends[own["target"] - 1]
    # If sentences are tracked, nothing was merged. A pause that only goes on has no entry.
    if tracer.weights.tracks_sentences or end["previous"] == NO_WORD_END or end["entry"] == _NO_ARC:
        return count
    count = _add_rivals(tracer, sweep, own, end["previous"], own["acoustic"], slack, count)
    return _add_shifted_rivals(tracer, sweep, own, slack, count)


@step
def _add_rivals(tracer: Tracer, sweep: Sweep, own: Any, beside: int, acoustic: float, slack: float, count: int) -> int:
    """Add the other ways into a segment's end, from the word ends in the same frame as `beside`."""
    ends, to_end, segments = sweep
    end = own["target"] - 1
    entry = tracer.network.arcs[ends[end]["entry"]]
    # A rival below this would be too far behind even if the LM were certain.
    least = ends[end]["score"] - slack - acoustic - language_score(tracer, own) + weigh(tracer.weights, own["lm"])
    first, last = _same_frame(ends, beside)
    for rival in range(first, last + 1):
        if rival == ends[end]["previous"] or ends[rival]["score"] < least or count == len(segments):
            continue
        arc = _way_in(tracer, ends[rival], entry)
        if arc == _NO_ARC:
            continue

        segments[count] = own
        segment = segments[count]
        way = tracer.network.arcs[arc]
        same_way = way["target"] == entry["target"]
        leaf = way["leaf"] if same_way and way["leaf"] != NO_LEAF else ends[end]["leaf"]
        label(tracer, leaf, ends[rival]["history"], segment)
        if leaf != NO_LEAF and segment["history"] != ends[end]["history"]:
            _back_off_early(tracer, tracer.network.nodes[ends[end]["node"]], segment)
        segment["start"] = ends[rival]["frame"]
        segment["acoustic"] = acoustic + (way["weight"] - entry["weight"] - (0 if same_way else _OTHER_CONTEXT_COST))

        lead = ends[rival]["score"] + segment["acoustic"] + language_score(tracer, segment) - ends[end]["score"]
        if lead > _ROUNDING:  # The search would have kept so good a rival, so this estimate is wrong.
            continue
        if segment["history"] == ends[end]["history"] and lead >= max(-slack, LOWEST_SCORE):
            to_end[rival] = max(to_end[rival], ends[end]["score"] + lead - ends[rival]["score"] + to_end[end])
            segment["source"] = rival + 1
            segment["best"] = False
            count += 1
    return count


@step
def _back_off_early(tracer: Tracer, node: Any, segment: Any) -> None:
    """Do as the search does, where a segment ends inside a word."""
    first, end = node["first_leaf"], node["end_leaf"]
    if first < end:
        paid, history, _ = look_ahead(tracer.lm.ngram, np.uint32(segment["history"]), first, end)
        segment["lm"] += paid
        segment["history"] = history


@step
def _add_shifted_rivals(tracer: Tracer, sweep: Sweep, own: Any, slack: float, count: int) -> int:
    """Follow a CTC token back for as long as any path held it, and add the ways into it at each frame."""
    ends = sweep.ends
    end = own["target"] - 1
    held = end
    acoustic = 0.0
    while held != NO_WORD_END and _holds_one_token(tracer, ends[held]) and count < len(sweep.segments):
        if ends[held]["score"] + acoustic < ends[end]["score"] - slack:
            break
        first_in_frame, _ = _same_frame(ends, held)
        beside = first_in_frame - 1
        previous = ends[held]["previous"]
        earlier = _same_place(ends, held, beside)

        # Add the token's score in one frame: the one that it was entered in, or one that it was held for.
        if ends[previous]["frame"] == ends[held]["frame"] - 1:
            fill_own(tracer, ends, held, sweep.segments[count])
            acoustic += sweep.segments[count]["acoustic"]
        elif earlier != NO_WORD_END:
            acoustic += ends[held]["score"] - ends[earlier]["score"]
        else:
            break

        if ends[beside]["frame"] != own["start"]:
            count = _add_rivals(tracer, sweep, own, beside, acoustic, slack, count)
        held = earlier
    return count


@step
def _holds_one_token(tracer: Tracer, end: Any) -> Any:
    if len(tracer.state_phones) or end["previous"] == NO_WORD_END or end["entry"] == _NO_ARC:
        return False
    node = tracer.network.nodes[end["node"]]
    return tracer.network.arcs[end["entry"]]["target"] == end["node"] and node["first_arc"] == node["end_arc"]


@step
def _same_frame(ends: NDArray[np.void], end: int) -> tuple[int, int]:
    """Return the first and the last word end in its frame."""
    first = last = np.int64(end)
    while first > 0 and ends[first - 1]["frame"] == ends[end]["frame"]:
        first -= 1
    while last + 1 < len(ends) and ends[last + 1]["frame"] == ends[end]["frame"]:
        last += 1
    return int(first), int(last)


@step
def _same_place(ends: NDArray[np.void], end: int, last: int) -> int:
    """Return the word end with its node and history one frame before, given the last word end before its frame."""
    for other in range(last, -1, -1):
        if ends[other]["frame"] != ends[end]["frame"] - 1:
            break
        if ends[other]["node"] == ends[end]["node"] and ends[other]["history"] == ends[end]["history"]:
            return other
    return NO_WORD_END


@step
def _way_in(tracer: Tracer, end: np.void, entry: np.void) -> Any:
    """Return a word end's exit to where an entry leads, or else one to the same phone or token, or else _NO_ARC."""
    node = tracer.network.nodes[end["node"]]
    return _way_to_phone(tracer, node, entry) if len(tracer.state_phones) else _way_to_token(tracer, node, entry)


@step
def _way_to_phone(tracer: Tracer, node: np.void, entry: np.void) -> Any:
    found = _NO_ARC
    for number in range(np.int64(node["first_exit"]), np.int64(node["end_exit"])):
        arc = tracer.network.arcs[number]
        if arc["target"] == entry["target"]:
            if _word(tracer, arc) == _word(tracer, entry):
                return number
        elif tracer.state_phones[arc["state"]] == tracer.state_phones[entry["state"]]:
            found = number
    return found


@step
def _way_to_token(tracer: Tracer, node: np.void, entry: np.void) -> Any:
    if node["state"] == entry["state"]:  # That token would just go on.
        return _NO_ARC
    arcs = tracer.network.arcs
    first = first_arc_to(arcs, index(node["first_exit"]), index(node["end_exit"]), entry["state"])
    found = _NO_ARC
    for number in range(np.int64(first), np.int64(node["end_exit"])):
        if arcs[number]["state"] != entry["state"]:
            break
        if arcs[number]["target"] == entry["target"]:
            if _word(tracer, arcs[number]) == _word(tracer, entry):
                return number
            found = number  # It begins a word that the other continues.
    return found


@step
def _word(tracer: Tracer, arc: np.void) -> Number:
    return NO_WORD if arc["leaf"] == NO_LEAF else tracer.network.leaves[arc["leaf"]]["word"]
