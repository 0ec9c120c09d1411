"""From a search's word ends to the segments of its good paths: the lattice in the raw.

A search keeps only the best way into each word end. Going backwards from the last frame, this gives each segment every
other word end that could have led into it at the same frame, and after which the LM's history is the same. That is the
cheap form of Steinbiss's top-N search: rivals share the winner's word boundary. A CTC segment that only holds one token
has a word end in each of its frames, so there rivals can have a boundary of their own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import with_room
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.language.lm.ngram import EMPTY_HISTORY
from torchdecode.results.lattice.arcs import SCORES
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.core.histories import Histories
from torchdecode.search.core.lm_kernels import AskedLm, Number, Weights, ask, penalty, weigh
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD, Kind, Network
from torchdecode.search.space.space import SearchSpace

# Nodes are word ends, counted from 1, between a start and an end. Frames are those that were searched.
SEGMENT = np.dtype(
    [(name, "i4") for name in ("source", "target", "word", "kind", "start", "end")]
    + SCORES
    + [("best", "?"), ("leaf", "i4"), ("history", "i4")],
    align=True,
)
PAUSE = int(Kind.SILENCE)

_NO_ARC = -1
TOTAL, LM_ENDING = range(2)  # The rows of `endings`: a hypothesis's score as a result, and the LM's for ending there.
_ROUNDING = 1e-3  # What float32 scores may be off by.
_SPARE_SEGMENTS = 64  # So that a short recording's seldom need a second sweep.
# A word was scored after its winner's last phone. After another, it probably fits a little worse.
_OTHER_CONTEXT_COST = 3.0


class Tracer(NamedTuple):
    network: Network
    lm: AskedLm
    weights: Weights
    start: int  # The LM's first history.
    beam: float  # With -inf, only the best path is traced.
    state_phones: NDArray[np.int32]  # As in `Units`.

    @classmethod
    def of(cls, space: SearchSpace, histories: Histories, options: SearchOptions) -> "Tracer":
        return cls(
            network=space.network,
            lm=histories.for_kernels,
            weights=Weights.of(options),
            start=histories.start,
            beam=float(options.graph_beam),
            state_phones=space.units.state_phones,
        )


class _Sweep(NamedTuple):
    ends: NDArray[np.void]
    to_end: NDArray[np.float64]  # (word end,) the best score from there on
    segments: NDArray[np.void]


def trace(tracer: Tracer, word_ends: NDArray[np.void], endings: NDArray[np.float64], best: int) -> NDArray[np.void]:
    """Return the segments, last first.

    endings: (2, hypothesis) for the last word ends, in the rows TOTAL and LM_ENDING.
    best: the word end that the result goes back from.
    """
    expected = len(word_ends) if tracer.beam > 0 else int(word_ends[-1]["frame"])
    sweep = _Sweep(word_ends, np.empty(len(word_ends)), np.empty(expected + _SPARE_SEGMENTS, SEGMENT))
    while True:
        count = _trace(tracer, sweep, endings, best)
        if count < len(sweep.segments):
            return sweep.segments[:count].copy()
        sweep = sweep._replace(segments=with_room(sweep.segments, 2 * count))


def renumbered(segments: NDArray[np.void], keys: Any) -> tuple[NDArray[np.void], NDArray[Any]]:
    """Number the nodes from 0 in the order of their keys, which are (2, segment) for the sources and the targets.

    Return the segments sorted by source, and each node's key.
    """
    nodes, numbers = np.unique(keys, return_inverse=True)
    sources, targets = numbers.reshape(2, -1)
    order = sources.argsort(kind="stable")
    segments = segments.take(order)
    segments["source"], segments["target"] = sources[order], targets[order]
    return segments, nodes


@kernel
def _trace(tracer: Tracer, sweep: _Sweep, endings: NDArray[np.float64], best: int) -> int:
    """Return the number of segments, which fill all the room if there may be more."""
    ends, to_end, segments = sweep
    first = len(ends) - endings.shape[1]  # The first of the last frame's hypotheses.
    floor = max(endings[TOTAL, best - first] - tracer.beam, LOWEST_SCORE)
    for end in range(len(ends)):
        to_end[end] = endings[TOTAL, end - first] - ends[end]["score"] if end >= first else -math.inf

    count = 0
    for end in range(len(ends) - 1, -1, -1):
        if count + 2 >= len(segments):
            return len(segments)
        slack = ends[end]["score"] + to_end[end] - floor  # How much worse a path through here may be.
        if not (slack >= 0 or end == best):
            continue
        if end >= first:
            _fill_ending(tracer, ends, end, to_end[end], endings[LM_ENDING, end - first], segments[count])
            segments[count]["best"] = end == best
            count += 1

        own = segments[count]
        count += 1
        _fill_own(tracer, ends, end, own)
        own["best"] = end == best
        previous = ends[end]["previous"]
        if end == best:
            best = previous
        if previous == NO_WORD_END:
            continue
        to_end[previous] = max(to_end[previous], ends[end]["score"] - ends[previous]["score"] + to_end[end])
        # If sentences are tracked, nothing was merged. A pause that only goes on has no entry.
        if slack >= 0 and not tracer.weights.tracks_sentences and ends[end]["entry"] != _NO_ARC:
            count = _add_rivals(tracer, sweep, own, previous, own["acoustic"], slack, count)
            count = _add_shifted_rivals(tracer, sweep, own, slack, count)
    return count


@step
def _fill_ending(tracer: Tracer, ends: NDArray[np.void], end: int, score: float, lm: float, segment: np.void) -> None:
    segment["source"] = end + 1
    segment["target"] = len(ends) + 1
    segment["word"] = NO_WORD
    segment["kind"] = PAUSE
    segment["start"] = segment["end"] = ends[end]["frame"]
    segment["acoustic"] = score - weigh(tracer.weights, lm)
    segment["lm"] = lm
    segment["pronunciation"] = segment["penalty"] = 0
    segment["leaf"] = NO_LEAF
    segment["history"] = ends[end]["history"]


@step
def _fill_own(tracer: Tracer, ends: NDArray[np.void], end: int, segment: np.void) -> None:
    previous = ends[end]["previous"]
    before = 0.0
    history = np.uint32(tracer.start)
    segment["source"], segment["target"] = previous + 1, end + 1
    segment["start"], segment["end"] = 0, ends[end]["frame"]
    if previous != NO_WORD_END:
        before = ends[previous]["score"]
        history = np.uint32(ends[previous]["history"])
        segment["start"] = ends[previous]["frame"]
    label(tracer, ends[end]["leaf"], history, segment)
    while ends[end]["leaf"] == NO_LEAF and history != ends[end]["history"] and history != EMPTY_HISTORY:
        segment["lm"] += tracer.lm.ngram.histories[history]["backoff_weight"]  # An unfinished word has paid these.
        history = tracer.lm.ngram.histories[history]["backoff"]
    segment["acoustic"] = ends[end]["score"] - before - language_score(tracer, segment)


@step
def label(tracer: Tracer, number: Number, history: Number, segment: np.void) -> None:
    """Fill in what a leaf and the LM say, and the next history."""
    segment["word"] = NO_WORD
    segment["kind"] = PAUSE
    segment["leaf"] = number
    segment["history"] = history
    segment["lm"] = segment["pronunciation"] = segment["penalty"] = 0
    if number == NO_LEAF:
        return
    leaf = tracer.network.leaves[number]
    segment["word"] = leaf["word"]
    segment["kind"] = leaf["kind"]
    segment["pronunciation"] = leaf["score"]
    segment["penalty"] = penalty(tracer.weights, leaf)
    segment["lm"], segment["history"] = ask(tracer.lm, history, leaf["lm_leaf"])


@step
def language_score(tracer: Tracer, segment: np.void) -> Number:
    return weigh(tracer.weights, segment["lm"] + segment["pronunciation"]) + segment["penalty"]


@step
def _add_rivals(tracer: Tracer, sweep: _Sweep, own: Any, beside: int, acoustic: float, slack: float, count: int) -> int:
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
        segment["start"] = ends[rival]["frame"]
        segment["acoustic"] = acoustic + (way["weight"] - entry["weight"] - (0 if same_way else _OTHER_CONTEXT_COST))

        lead = ends[rival]["score"] + segment["acoustic"] + language_score(tracer, segment) - ends[end]["score"]
        if lead > _ROUNDING:  # The search did not find it so good, and the result must stay the best path.
            segment["acoustic"] -= 2 * lead
            lead = -lead
        if segment["history"] == ends[end]["history"] and lead >= max(-slack, LOWEST_SCORE):
            to_end[rival] = max(to_end[rival], ends[end]["score"] + lead - ends[rival]["score"] + to_end[end])
            segment["source"] = rival + 1
            segment["best"] = False
            count += 1
    return count


@step
def _add_shifted_rivals(tracer: Tracer, sweep: _Sweep, own: Any, slack: float, count: int) -> int:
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
            _fill_own(tracer, ends, held, sweep.segments[count])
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
    phones = tracer.state_phones
    states_are_tokens = len(phones) == 0
    if states_are_tokens and node["state"] == entry["state"]:  # That token would just go on.
        return _NO_ARC
    found = _NO_ARC
    for number in range(np.int64(node["first_exit"]), np.int64(node["end_exit"])):
        arc = tracer.network.arcs[number]
        if arc["target"] == entry["target"]:
            if _word(tracer, arc) == _word(tracer, entry):
                return number
            if states_are_tokens:  # It begins a word that the other continues.
                found = number
        elif not states_are_tokens and phones[arc["state"]] == phones[entry["state"]]:
            found = number
    return found


@step
def _word(tracer: Tracer, arc: np.void) -> Number:
    return NO_WORD if arc["leaf"] == NO_LEAF else tracer.network.leaves[arc["leaf"]]["word"]
