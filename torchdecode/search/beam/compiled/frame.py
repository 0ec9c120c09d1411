"""The Viterbi update of one frame: prune, stay, list the moves worth trying, and make them.

A token is the hypothesis at one vertex. Most tests here are too unpredictable to branch on, so lists are filled by
writing every candidate and counting only those that pass.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.kernels import simd
from torchdecode.kernels.jit import kernel, step
from torchdecode.kernels.simd import LANES
from torchdecode.network.graph import LOWEST_SCORE, NO_LEAF
from torchdecode.search.beam.compiled.composition import UNSET, Composition, add_edges, resolve
from torchdecode.search.beam.engine import CENSUS_INTERVAL
from torchdecode.search.lm_kernels import Number

TOKEN = np.dtype([("vertex", "u4"), ("score", "f4"), ("leaf", "i4"), ("word_end", "i4")], align=True)
# A token about to leave by a run of arcs: those within its word, or those that end it.
DEPARTURE = np.dtype([(name, "u4") for name in ("token", "first_arc", "end_arc", "first_edge", "barred")], align=True)
MOVE = np.dtype([("token", "u4"), ("arc", "u4"), ("edge", "u4")], align=True)
WORD_END = np.dtype([("previous", "i4"), ("leaf", "i4"), ("frame", "i4")], align=True)
STATUS = np.dtype(
    [
        ("tokens", "u8"),
        ("word_ends", "u8"),
        ("offset", "f8"),  # Taken out of the tokens' scores, to keep them precise in float32.
        ("room_needed", "u8"),  # By the latest frame, in each buffer.
        ("census", "u4"),  # A stamp for the `seen` arrays.
    ],
    align=True,
)
# The fields of Beam that one frame fills. They are all equally long.
FRAME_LISTS: dict[str, np.dtype[Any]] = {
    "tokens": TOKEN,
    "prospects": np.dtype("f4"),
    "survivors": TOKEN,
    "survivor_prospects": np.dtype("f4"),
    "departures": DEPARTURE,
    "moves": MOVE,
}


class Rules(NamedTuple):
    beam: np.float32
    word_beam: np.float32
    max_hypotheses: np.uint64
    sum_alignments: bool
    barring: np.uint32  # Joined to a node's state by OR, it gives the state that the node's arcs must not lead to.


class Beam(NamedTuple):
    """One recording's search."""

    tokens: NDArray[np.void]
    prospects: NDArray[np.float32]  # Each token's score plus its acoustic outlook.
    survivors: NDArray[np.void]  # Tokens.
    survivor_prospects: NDArray[np.float32]
    departures: NDArray[np.void]
    moves: NDArray[np.void]
    word_ends: NDArray[np.void]
    seen_nodes: NDArray[np.uint32]
    seen_histories: NDArray[np.uint32]  # Its length is a power of two.
    status: NDArray[np.void]
    tally: NDArray[np.void]


@kernel
def search_frames(
    graph: Composition, beam: Beam, rules: Rules, scores: NDArray[np.float32], prospects: NDArray[np.float32]
) -> int:
    """Return the number of frames searched: fewer than all if one needs more room, or nothing can explain it."""
    for frame in range(len(scores)):
        if not _search_frame(graph, beam, rules, scores[frame], prospects[frame]):
            return frame
    return len(scores)


@step
def _search_frame(
    graph: Composition, beam: Beam, rules: Rules, scores: NDArray[np.float32], prospects: NDArray[np.float32]
) -> bool:
    status = beam.status[0]
    best, threshold, capped = _find_threshold(beam.prospects[: status["tokens"]], rules)
    survivors = _copy_survivors(beam, threshold, rules.max_hypotheses)
    status["room_needed"] = _room_needed(graph, beam, survivors)
    if not _has_room(graph, beam):
        return False
    worst = _rebase(beam, survivors, best)
    departures, word_ends = _list_departures(graph, beam, rules, survivors)
    best_stay = _stay(graph, beam, survivors, scores, prospects)
    cutoff = max(best_stay + (worst if capped else -rules.beam), LOWEST_SCORE)
    moves = _list_moves(graph, beam, departures, prospects, cutoff)
    _make_moves(graph, beam, rules, moves, scores, prospects, cutoff)
    if best_stay < LOWEST_SCORE and _largest(beam.prospects[: status["tokens"]]) < LOWEST_SCORE:
        for token in range(survivors):
            beam.tokens[token] = beam.survivors[token]
        status["room_needed"] = 0
        return False
    _count(graph, beam, survivors, word_ends, capped)
    return True


@step
def _largest(values: NDArray[np.float32]) -> Number:
    top, whole = simd.repeat(-np.inf), len(values) // LANES * LANES
    for first in range(0, whole, LANES):
        top = simd.maximum(top, simd.load(values, (first,)))
    largest = simd.largest(top)
    for rest in range(whole, len(values)):
        largest = max(largest, values[rest])
    return largest


@step
def _count_reaching(values: NDArray[np.float32], threshold: Number) -> Number:
    count = np.uint32(0)
    for position in range(len(values)):
        count = np.uint32(count + np.uint32(values[position] >= threshold))
    return count


@step
def _find_threshold(prospects: NDArray[np.float32], rules: Rules) -> tuple[Number, Number, bool]:
    """Return the best prospect, the least that survives, and whether the histogram limit set it.

    Counting vectorises, so an exact bisection is as fast as a histogram.
    """
    best = _largest(prospects)
    low, high = max(best - rules.beam, LOWEST_SCORE), best
    if _count_reaching(prospects, low) <= rules.max_hypotheses:
        return best, low, False
    while True:
        middle = np.float32(0.5) * (low + high)
        if middle <= low or middle >= high:
            return best, high, True
        count = _count_reaching(prospects, middle)
        if count == rules.max_hypotheses:
            return best, middle, True
        low, high = (middle, high) if count > rules.max_hypotheses else (low, middle)


@step
def _copy_survivors(beam: Beam, threshold: Number, limit: Number) -> Number:
    count = index(0)
    for token in range(beam.status[0]["tokens"]):
        beam.survivors[count], beam.survivor_prospects[count] = beam.tokens[token], beam.prospects[token]
        count += index(beam.prospects[token] >= threshold)
    return min(count, limit)  # More only pass if they all tie for first place.


@step
def _room_needed(graph: Composition, beam: Beam, survivors: Number) -> Number:
    needed = index(2) * survivors + index(1)
    for token in range(survivors):
        node = graph.network.nodes[graph.vertices[beam.survivors[token]["vertex"]]["node"]]
        needed += _arc_count(node)
    return needed


@step
def _arc_count(node: np.void) -> Number:
    return node["end_arc"] - node["first_arc"] + node["end_exit"] - node["first_exit"]


@step
def _has_room(graph: Composition, beam: Beam) -> bool:
    needed, sizes = beam.status[0]["room_needed"], graph.sizes[0]
    return bool(
        needed <= len(beam.tokens)
        and needed + beam.status[0]["word_ends"] <= len(beam.word_ends)
        and needed + sizes["vertices"] <= len(graph.vertices)
        and needed + sizes["edges"] <= len(graph.edges)
    )


@step
def _rebase(beam: Beam, survivors: Number, best: Number) -> Number:
    """Make the best prospect 0, and return the worst."""
    worst = np.float32(0)
    for token in range(survivors):
        beam.survivors[token]["score"] -= best
        beam.survivor_prospects[token] -= best
        worst = min(worst, beam.survivor_prospects[token])
    beam.status[0]["offset"] += best
    return worst


@step
def _list_departures(graph: Composition, beam: Beam, rules: Rules, survivors: Number) -> tuple[Number, Number]:
    """Return the numbers of departures and of word ends. A token that ends a word leaves as a copy, beyond the rest."""
    count, sources = index(0), survivors
    for token in range(survivors):
        vertex = graph.vertices[beam.survivors[token]["vertex"]]
        node = graph.network.nodes[vertex["node"]]
        if vertex["first_edge"] == UNSET:
            add_edges(graph, vertex, _arc_count(node))
        first_edge, barred = vertex["first_edge"], node["state"] | rules.barring
        _set_departure(beam.departures[count], token, (node["first_arc"], node["end_arc"]), first_edge, barred)
        count += index(node["first_arc"] < node["end_arc"])
        if (node["first_exit"] < node["end_exit"]) & (beam.survivor_prospects[token] >= -rules.word_beam):
            beam.survivors[sources] = beam.survivors[token]
            _end_word(beam, sources)
            exits, first_edge = (node["first_exit"], node["end_exit"]), first_edge + node["end_arc"] - node["first_arc"]
            _set_departure(beam.departures[count], sources, exits, first_edge, barred)
            count, sources = count + index(1), sources + index(1)
    return count, sources - survivors


@step
def _set_departure(departure: np.void, token: Number, arcs: Number, first_edge: Number, barred: Number) -> None:
    departure["token"], departure["first_edge"], departure["barred"] = token, first_edge, barred
    departure["first_arc"], departure["end_arc"] = arcs


@step
def _end_word(beam: Beam, source: Number) -> None:
    status, token = beam.status[0], beam.survivors[source]
    word_end = beam.word_ends[status["word_ends"]]
    word_end["previous"], word_end["leaf"], word_end["frame"] = (
        token["word_end"],
        token["leaf"],
        beam.tally[0]["frames"],
    )
    token["word_end"], token["leaf"] = status["word_ends"], NO_LEAF
    status["word_ends"] += 1


@step
def _stay(
    graph: Composition, beam: Beam, survivors: Number, scores: NDArray[np.float32], prospects: NDArray[np.float32]
) -> Number:
    """Begin the new frame's tokens with every survivor's loop, and return their best prospect."""
    best = np.float32(-np.inf)
    for token in range(survivors):
        source = beam.survivors[token]
        vertex = graph.vertices[source["vertex"]]
        node = graph.network.nodes[vertex["node"]]
        score = source["score"] + node["loop"]
        beam.tokens[token], vertex["token"] = source, token
        beam.tokens[token]["score"], beam.prospects[token] = (
            score + scores[node["state"]],
            score + prospects[node["state"]],
        )
        best = max(best, beam.prospects[token])
    beam.status[0]["tokens"] = survivors
    return best


@step
def _list_moves(
    graph: Composition, beam: Beam, departures: Number, prospects: NDArray[np.float32], cutoff: Number
) -> Number:
    """List the arcs that reach the cutoff without any LM score, and also with it where it is known."""
    count = index(0)
    for number in range(departures):
        departure = beam.departures[number]
        token, edge = departure["token"], index(departure["first_edge"])
        source_score = beam.survivors[token]["score"]
        for arc_number in range(departure["first_arc"], departure["end_arc"]):
            arc, move = graph.network.arcs[arc_number], beam.moves[count]
            move["token"], move["arc"], move["edge"] = token, arc_number, edge
            score = source_score + arc["weight"] + min(graph.edges[edge]["lm_score"], np.float32(0))
            passes = (score + prospects[arc["state"]] >= cutoff) & (arc["state"] != departure["barred"])
            count, edge = count + index(passes), edge + index(1)
    return count


@step
def _make_moves(
    graph: Composition,
    beam: Beam,
    rules: Rules,
    moves: Number,
    scores: NDArray[np.float32],
    prospects: NDArray[np.float32],
    cutoff: Number,
) -> None:
    count = beam.status[0]["tokens"]
    for number in range(moves):
        move = beam.moves[number]
        source, arc, edge = beam.survivors[move["token"]], graph.network.arcs[move["arc"]], graph.edges[move["edge"]]
        if edge["target"] == UNSET:
            resolve(graph, graph.vertices[source["vertex"]], arc, edge)
        score = source["score"] + arc["weight"] + edge["lm_score"]
        prospect, score = score + prospects[arc["state"]], score + scores[arc["state"]]
        if prospect < cutoff:
            continue
        vertex = graph.vertices[edge["target"]]
        if vertex["token"] >= count or beam.tokens[vertex["token"]]["vertex"] != edge["target"]:
            vertex["token"], count = count, count + index(1)
        else:
            rival = beam.tokens[vertex["token"]]
            lead = score - rival["score"]
            gain = np.float32(math.log1p(math.exp(-abs(lead)))) if rules.sum_alignments else np.float32(0)
            score, prospect, rival["score"] = score + gain, prospect + gain, rival["score"] + gain
            beam.prospects[vertex["token"]] += gain
            if lead <= 0:
                continue
        token, beam.prospects[vertex["token"]] = beam.tokens[vertex["token"]], prospect
        token["vertex"], token["score"], token["word_end"] = edge["target"], score, source["word_end"]
        token["leaf"] = source["leaf"] if arc["leaf"] == NO_LEAF else arc["leaf"]
    beam.status[0]["tokens"] = count


@step
def _count(graph: Composition, beam: Beam, survivors: Number, word_ends: Number, capped: bool) -> None:
    tally, status = beam.tally[0], beam.status[0]
    if tally["frames"] % CENSUS_INTERVAL == 0:
        tally["censuses"] += 1
        status["census"] += 1
        for token in range(survivors):
            vertex = graph.vertices[beam.survivors[token]["vertex"]]
            tally["nodes"] += beam.seen_nodes[vertex["node"]] != status["census"]
            history = vertex["history"] & index(len(beam.seen_histories) - 1)  # An outside LM has no bound on them.
            tally["histories"] += beam.seen_histories[history] != status["census"]
            beam.seen_nodes[vertex["node"]] = beam.seen_histories[history] = status["census"]
    tally["frames"] += 1
    tally["hypotheses"] += np.int64(survivors)
    tally["word_ends"] += np.int64(word_ends)
    tally["capped_frames"] += capped
