"""Lists the arcs worth trying, and takes them.

Most tests here are too unpredictable to branch on, so lists are filled by writing every candidate and counting only
those that pass.
"""

import math

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import step
from torchdecode.base.kernels.simd import LANES
from torchdecode.search.beam.compiled.buffers import LEAVING, Beam, Rules
from torchdecode.search.beam.compiled.composition import UNSET, Composition
from torchdecode.search.core.arcs import first_arc_to
from torchdecode.search.core.blanks import DROP_COST
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.merges import MergeLog, log_merge
from torchdecode.search.space.network import NO_LEAF

_BETTER_THAN_DROPPING = np.float32(-DROP_COST / 2)


@step
def list_moves(
    graph: Composition, beam: Beam, departures: Number, pruning_scores: NDArray[np.float32], cutoff: Number
) -> Number:
    """List the arcs that reach the cutoff without any LM score, and also with it where it is known."""
    count = index(0)
    for number in range(departures):
        departure = beam.departures[number]
        token = departure["token"]
        edge = index(departure["first_edge"])
        source_score = beam.survivors[token]["score"]
        for arc_number in range(departure["first_arc"], departure["end_arc"]):
            arc = graph.network.arcs[arc_number]
            move = beam.moves[count]
            move["token"] = token
            move["arc"] = arc_number
            move["edge"] = edge
            score = source_score + arc["weight"] + min(graph.edges[edge]["lm_score"], np.float32(0))
            passes = (score + pruning_scores[arc["state"]] >= cutoff) & (arc["state"] != departure["barred"])
            count += index(passes)
            edge += index(1)
    return count


@step
def look_up_moves(
    graph: Composition, beam: Beam, departures: Number, pruning_scores: NDArray[np.float32], cutoff: Number
) -> Number:
    """List the same arcs by searching each run for the likely states. Such a move seldom recurs, so no edge is kept.

    Those that would drop a sure token are listed only if there are no others, since they would be pruned at once.
    """
    for least in (max(cutoff, _BETTER_THAN_DROPPING), cutoff):
        count = _look_up(graph, beam, departures, pruning_scores, least)
        if count or least == cutoff:
            break
    return count


@step
def _look_up(
    graph: Composition, beam: Beam, departures: Number, pruning_scores: NDArray[np.float32], cutoff: Number
) -> Number:
    count = index(0)
    arcs = graph.network.arcs
    states = _list_likely_states(beam, pruning_scores, cutoff)
    for number in range(departures):
        departure = beam.departures[number]
        token = departure["token"]
        arc = index(departure["first_arc"])
        end = index(departure["end_arc"])
        for state in beam.likely_states[:states]:
            if beam.survivors[token]["score"] + pruning_scores[state] < cutoff or state == departure["barred"]:
                continue
            arc = first_arc_to(arcs, arc, end, state)
            while arc < end and arcs[arc]["state"] == state:
                move = beam.moves[count]
                graph.edges[count]["target"] = UNSET
                move["token"] = token
                move["arc"] = arc
                move["edge"] = count
                count += index(1)
                arc += index(1)
    return count


@step
def _list_likely_states(beam: Beam, pruning_scores: NDArray[np.float32], cutoff: Number) -> Number:
    """List those in which the best survivor, whose score is 0, would reach the cutoff."""
    count = index(0)
    for first in range(0, len(pruning_scores), LANES):
        likely = simd.at_least(simd.load(pruning_scores, (first,)), cutoff)
        while likely:
            beam.likely_states[count] = first + trailing_zeros(likely)
            likely = likely & (likely - 1)
            count += index(1)
    return count


@step
def make_moves(
    graph: Composition,
    beam: Beam,
    rules: Rules,
    log: MergeLog | None,
    moves: Number,
    scores: NDArray[np.float32],
    pruning_scores: NDArray[np.float32],
    cutoff: Number,
) -> None:
    """Take each listed arc, with its LM score, and recombine with the token that its target has already, if any."""
    count = beam.status[0]["tokens"]
    for number in range(moves):
        move = beam.moves[number]
        source = beam.survivors[move["token"]]
        arc = graph.network.arcs[move["arc"]]
        edge = graph.edges[move["edge"]]
        arriving = source["score"] + arc["weight"] + edge["lm_score"]
        score = arriving + scores[arc["state"]]
        pruning_score = arriving + pruning_scores[arc["state"]]
        if not pruning_score >= cutoff:  # The test that `find_targets` made, so the rest have targets.
            continue

        vertex = graph.vertices[edge["target"]]
        latest_merge = source["merge"]
        if vertex["token"] >= count or beam.tokens[vertex["token"]]["vertex"] != edge["target"]:
            vertex["token"] = count
            count += index(1)
        else:
            rival = beam.tokens[vertex["token"]]
            lead = score - rival["score"]
            if log is not None:
                newcomer = beam.tokens[count]  # Only scratch space.
                _follow(source, arc, move["arc"], latest_merge, newcomer)
                winner, loser = (newcomer, rival) if lead > 0 else (rival, newcomer)
                log_merge(log, beam.word_ends, winner, loser, abs(lead))
                latest_merge = newcomer["merge"]
            # Summing gives the better of the two what the worse adds to it.
            gain = np.float32(math.log1p(math.exp(-abs(lead)))) if rules.sum_alignments else np.float32(0)
            rival["score"] += gain
            beam.pruning_scores[vertex["token"]] += gain
            if lead <= 0:
                continue
            score += gain
            pruning_score += gain

        beam.pruning_scores[vertex["token"]] = pruning_score
        token = beam.tokens[vertex["token"]]
        token["vertex"] = edge["target"]
        token["score"] = score
        _follow(source, arc, move["arc"], latest_merge, token)
    beam.status[0]["tokens"] = count


@step
def _follow(source: np.void, arc: np.void, arc_number: Number, latest_merge: Number, token: np.void) -> None:
    """Give a token the past of one that takes an arc."""
    token["word_end"] = source["word_end"]
    token["leaf"] = source["leaf"] if arc["leaf"] == NO_LEAF else arc["leaf"]
    token["entry"] = arc_number if source["entry"] == LEAVING else source["entry"]
    token["merge"] = latest_merge
