"""Scores the words that can follow a path.

The fast match walks the prefix tree once for all words, as far as the entry to their last phones, and lists the
candidates. The detailed match finishes one candidate, for every right context. So a word's end is scored with its best
context at first, and with the true one when it is extended.
"""

import math
from typing import Any

import numpy as np

from torchdecode.base.kernels.jit import step
from torchdecode.search.core.lm_kernels import Number, ask, look_ahead, penalty, weigh
from torchdecode.search.envelope.paths import add_path, is_dominated
from torchdecode.search.envelope.state import LONGEST_WORD, NONE, RING, EnvelopeState
from torchdecode.search.space.lm_look_ahead import LOOK_AHEAD_SHARE
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF

# Beyond the times that other matches have reached, a match has no rival but itself. So it is also held to the best so
# far, lowered by a share of the beam for each frame, and by a number of beams.
_DRIFT = 1 / 30
_RESERVE = 2.0
_BISECTIONS = 12  # For a cutoff that keeps few enough tokens. It need not be exact.


@step
def fast_match(search: EnvelopeState) -> None:
    status = search.status[0]
    ends = search.store.ends
    path = search.store.paths[status["extended"]]
    end = np.int64(path["first_end"])
    last = ends[path["last_end"]]
    status["tokens"] = status["crossings"] = status["candidates"] = 0
    status["stop"] = min(last["frame"] + LONGEST_WORD, status["frames"])
    pace = -math.inf

    # Go on while there are tokens, or ends of the path that have yet to depart.
    first = _begin(search, ends[end]["frame"])
    while status["time"] < status["stop"] and (first < status["tokens"] or end <= path["last_end"]):
        pace = _move_tokens(search, first, pace)
        while end <= path["last_end"] and ends[end]["frame"] < status["time"]:
            _depart(search, end, path["goes_on"] and ends[end]["frame"] == last["frame"])
            end += 1
        first = _prune(search)

    status["tree_tokens"] = status["tokens"]
    status["candidates_left"] = status["candidates"]
    if status["candidates"] > search.rules.max_candidates:
        status["candidates_left"] = search.rules.max_candidates
        note_cap(search, path["time"])
    add_path(search, 0, NO_LEAF, last["history"], 0.0)  # A CTC model's pauses have no leaves.


@step
def match_best_candidate(search: EnvelopeState) -> None:
    status = search.status[0]
    crossings = search.match.crossings
    candidate = _take_best_candidate(search)
    if candidate["first"] == NONE:
        status["candidates_left"] = 0
        return

    # Its tokens take the room after the tree's, which they point back into.
    status["tokens"] = status["tree_tokens"]
    crossing = candidate["first"]
    pace = -math.inf
    first = _begin(search, crossings[crossing]["time"] - 1)
    while status["time"] < status["stop"] and (first < status["tokens"] or crossing != NONE):
        pace = _move_tokens(search, first, pace)
        while crossing != NONE and crossings[crossing]["time"] == status["time"]:
            way = crossings[crossing]
            crossing = crossings[crossing]["next"]
            paid_ahead = _look_ahead(search, way["node"])
            _reach(search, way["node"], way["score"], paid_ahead, (way["previous"], way["origin"], way["entry"]))
        first = _prune(search)

    candidate["first"] = NONE
    candidate["lead"] = -math.inf
    add_path(search, status["tree_tokens"], candidate["leaf"], candidate["history"], candidate["gain"])


@step
def note_cap(search: EnvelopeState, time: Number) -> None:
    search.tally[0]["capped_frames"] += not search.window.capped[time % RING]
    search.window.capped[time % RING] = True


@step
def _take_best_candidate(search: EnvelopeState) -> Any:
    candidates = search.match.candidates
    best = 0
    for number in range(search.status[0]["candidates"]):
        if candidates[number]["lead"] > candidates[best]["lead"]:
            best = number
    search.status[0]["candidates_left"] -= 1
    return candidates[best]


@step
def _begin(search: EnvelopeState, time: Number) -> Number:
    search.status[0]["time"] = time
    return search.status[0]["tokens"]


@step
def _move_tokens(search: EnvelopeState, first: Number, pace: float) -> float:
    """Take the tokens from `first` on through one more frame, and return the pace that they must keep up with."""
    status = search.status[0]
    network = search.tracer.network
    beam = search.rules.beam
    pace = max(pace, search.window.ceiling[status["time"] % RING]) - _DRIFT * beam
    status["time"] += 1
    status["first_new"] = status["tokens"]
    status["cutoff"] = max(search.window.ceiling[status["time"] % RING] - beam, pace - _RESERVE * beam, LOWEST_SCORE)
    for number in range(first, status["first_new"]):
        token = search.match.tokens[number]
        node = network.nodes[token["node"]]
        back_pointer = (np.int32(number), token["origin"], token["entry"])
        _reach(search, token["node"], token["score"] + node["loop"], token["look_ahead"], back_pointer)
        for arc in range(node["first_arc"], node["end_arc"]):
            _follow(search, node, network.arcs[arc], token["score"], token["look_ahead"], back_pointer)
    return pace


@step
def _depart(search: EnvelopeState, number: Number, goes_on: bool) -> None:
    """Begin the next word at one of a path's ends. If its pause was cut short, that `goes_on` too."""
    end = search.store.ends[number]
    least = search.window.ceiling[end["frame"] % RING] - search.rules.word_beam
    if end["pruning_score"] < least or is_dominated(search, end):
        return
    network = search.tracer.network
    node = network.nodes[end["node"]]
    none = np.int32(NONE)
    for arc in range(node["first_exit"], node["end_exit"]):
        _follow(search, node, network.arcs[arc], end["score"], math.inf, (none, np.int32(number), np.int32(arc)))
    if goes_on:
        back_pointer = (none, np.int32(number), none)
        _reach(search, end["node"], end["score"] + node["loop"], _look_ahead(search, end["node"]), back_pointer)
        for arc in range(node["first_arc"], node["end_arc"]):
            _follow(search, node, network.arcs[arc], end["score"], math.inf, back_pointer)


@step
def _follow(search: EnvelopeState, source: Any, arc: Any, score: Number, paid_ahead: float, back_pointer: Any) -> None:
    """paid_ahead: the source's look-ahead, or inf between words."""
    status = search.status[0]
    score += arc["weight"]
    without_lm = score + search.window.pruning_scores[status["time"] % RING, arc["state"]]
    if paid_ahead == math.inf:
        lm_bound = 0.0
    elif arc["leaf"] != NO_LEAF:  # The word's own score may be better than its look-ahead.
        lm_bound = max(paid_ahead, 0.0)
    else:
        lm_bound = paid_ahead
    if without_lm + lm_bound < status["cutoff"]:
        return
    if search.rules.bars_repeats and arc["state"] == source["state"]:
        return
    if arc["leaf"] == NO_LEAF:
        _reach(search, arc["target"], score, _look_ahead(search, arc["target"]), back_pointer)
    else:
        _cross(search, arc, score, without_lm, back_pointer)


@step
def _reach(search: EnvelopeState, node: Number, score: float, paid_ahead: Number, back_pointer: Any) -> None:
    """Consume the frame in a node. `back_pointer` is a token's `previous`, `origin` and `entry`."""
    status = search.status[0]
    tokens = search.match.tokens
    row = status["time"] % RING
    state = search.tracer.network.nodes[node]["state"]
    pruning_score = score + paid_ahead + search.window.pruning_scores[row, state]
    slot = search.match.token_slots[node]
    if pruning_score < status["cutoff"]:
        return

    # Recombine with the node's token of this frame, if it has one.
    if not (status["first_new"] <= slot < status["tokens"] and tokens[slot]["node"] == node):
        slot = search.match.token_slots[node] = status["tokens"]
        status["tokens"] += 1
    elif pruning_score <= tokens[slot]["pruning_score"]:
        return

    token = tokens[slot]
    status["cutoff"] = max(status["cutoff"], pruning_score - search.rules.beam)
    token["node"] = node
    token["time"] = status["time"]
    token["score"] = score + search.window.scores[row, state]
    token["previous"], token["origin"], token["entry"] = back_pointer
    token["pruning_score"] = pruning_score
    token["look_ahead"] = paid_ahead


@step
def _look_ahead(search: EnvelopeState, number: Number) -> Number:
    known = search.match.look_aheads[number]
    tracer = search.tracer
    if known["extension"] != search.status[0]["round"]:
        node = tracer.network.nodes[number]
        known["extension"] = search.status[0]["round"]
        known["value"] = tracer.network.static_look_aheads[number]
        if node["first_leaf"] < node["end_leaf"]:
            paid, _, bound = look_ahead(tracer.lm.ngram, _history(search), node["first_leaf"], node["end_leaf"])
            known["value"] = weigh(tracer.weights, paid + LOOK_AHEAD_SHARE * bound)
    return known["value"]


@step
def _history(search: EnvelopeState) -> Number:
    return np.uint32(search.store.ends[search.store.paths[search.status[0]["extended"]]["first_end"]]["history"])


@step
def _cross(search: EnvelopeState, arc: Any, score: float, without_lm: float, back_pointer: Any) -> None:
    """Note a way into a word's last phone, with the word's own LM score."""
    status = search.status[0]
    crossings = search.match.crossings
    candidate = _candidate(search, arc["leaf"])
    lead = without_lm + candidate["gain"] + _look_ahead(search, arc["target"]) - status["cutoff"]
    if not lead >= 0:
        return
    if status["crossings"] == len(crossings):
        note_cap(search, status["time"])
        return

    way = crossings[status["crossings"]]
    way["node"] = arc["target"]
    way["time"] = status["time"]
    way["score"] = score + candidate["gain"]
    way["next"] = NONE
    way["previous"], way["origin"], way["entry"] = back_pointer

    # Append it to the candidate's list.
    if candidate["first"] == NONE:
        candidate["first"] = status["crossings"]
    else:
        crossings[candidate["last"]]["next"] = status["crossings"]
    candidate["last"] = status["crossings"]
    candidate["lead"] = max(candidate["lead"], without_lm + candidate["gain"])
    status["crossings"] += 1


@step
def _candidate(search: EnvelopeState, number: Number) -> Any:
    status = search.status[0]
    candidates = search.match.candidates
    tracer = search.tracer
    slot = search.match.candidate_slots[number]
    if slot >= status["candidates"] or candidates[slot]["leaf"] != number:
        slot = search.match.candidate_slots[number] = status["candidates"]
        status["candidates"] += 1
        new = candidates[slot]
        leaf = tracer.network.leaves[number]
        score, new["history"] = ask(tracer.lm, _history(search), leaf["lm_leaf"])
        new["gain"] = weigh(tracer.weights, score + leaf["score"]) + penalty(tracer.weights, leaf)
        new["leaf"] = number
        new["first"] = NONE
        new["lead"] = -math.inf
    return candidates[slot]


@step
def _prune(search: EnvelopeState) -> Number:
    """Keep the new tokens that are within the beam and the limit, and return the first."""
    status = search.status[0]
    tokens = search.match.tokens
    ceiling = search.window.ceiling
    first = status["first_new"]
    row = status["time"] % RING
    for number in range(first, status["tokens"]):
        ceiling[row] = max(ceiling[row], tokens[number]["pruning_score"])
    kept = first
    cutoff = _limited_cutoff(search, ceiling[row])
    for number in range(first, status["tokens"]):
        if tokens[number]["pruning_score"] >= cutoff and kept < first + search.rules.max_tokens:
            tokens[kept] = tokens[number]
            kept += 1
    status["tokens"] = kept
    search.tally[0]["hypotheses"] += kept - first
    return first


@step
def _limited_cutoff(search: EnvelopeState, best: float) -> Number:
    status = search.status[0]
    tokens = search.match.tokens
    low, high = status["cutoff"], best
    if _count_reaching(search, low) <= search.rules.max_tokens:
        return low
    note_cap(search, status["time"])
    low = high
    for number in range(status["first_new"], status["tokens"]):
        low = min(low, tokens[number]["pruning_score"])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if _count_reaching(search, middle) > search.rules.max_tokens else (low, middle)
    return high if _count_reaching(search, high) else low


@step
def _count_reaching(search: EnvelopeState, cutoff: float) -> int:
    count = 0
    for number in range(search.status[0]["first_new"], search.status[0]["tokens"]):
        count += search.match.tokens[number]["pruning_score"] >= cutoff
    return count
