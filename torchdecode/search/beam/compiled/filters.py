"""Wu and Zheng's filters: the twins of `reference_filters`."""

from typing import Any

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.search.beam.compiled.buffers import Beam
from torchdecode.search.beam.compiled.composition import Composition
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.look_ahead import Filters


@step
def filter_moves(graph: Composition, beam: Beam, filters: Filters, moves: Number, frame: int, width: Number) -> Number:
    """Drop those that phoneme look-ahead or their LM rank rules out, before the LM is asked about them."""
    kept = index(0)
    for number in range(moves):
        move = beam.moves[number]
        state = graph.network.arcs[move["arc"]]["state"]
        if (
            len(filters.startable)
            and filters.state_depths[state] == 0
            and not filters.startable[frame, filters.state_phones[state]]
        ):
            continue
        if move["arc"] < len(filters.ranks) and filters.ranks[move["arc"]]:
            allowed = max(width - filters.rank_step * filters.ranks[move["arc"]], 0)
            if beam.survivor_pruning_scores[move["token"]] < -allowed:
                continue
        beam.moves[kept] = move
        kept += index(1)
    return kept


@step
def look_at_states(
    graph: Composition, beam: Beam, filters: Filters, survivors: Number, moves: Number, scores: NDArray[np.float32]
) -> None:
    """Apply both tiers, given the numbers of this frame's survivors and moves."""
    if not len(filters.leaders):
        return
    _score_phones(graph, beam, filters, survivors, moves, scores)
    for tier in range(len(filters.state_beams)):
        for depth in range(len(filters.leaders)):
            filters.leaders[depth] = -np.inf
        for token in beam.tokens[: beam.status[0]["tokens"]]:
            depth = _depth(graph, filters, token)
            if depth < len(filters.leaders) and token["score"] > -np.inf:
                filters.leaders[depth] = max(filters.leaders[depth], _measure(token, tier))
        for number in range(beam.status[0]["tokens"]):
            token = beam.tokens[number]
            depth = _depth(graph, filters, token)
            if (
                depth < len(filters.leaders)
                and _measure(token, tier) < filters.leaders[depth] - filters.state_beams[tier]
            ):
                token["score"] = beam.pruning_scores[number] = -np.inf


@step
def _score_phones(
    graph: Composition, beam: Beam, filters: Filters, survivors: Number, moves: Number, scores: NDArray[np.float32]
) -> None:
    """Equation 5. A move is known to have won by its score, which spares the search without filters any bookkeeping."""
    for token in beam.tokens[:survivors]:
        node = graph.network.nodes[graph.vertices[token["vertex"]]["node"]]
        token["phone_score"] += node["loop"] + scores[node["state"]]
        token["phone_frames"] += 1
    for move in beam.moves[:moves]:
        source = beam.survivors[move["token"]]
        arc = graph.network.arcs[move["arc"]]
        edge = graph.edges[move["edge"]]
        number = graph.vertices[edge["target"]]["token"]
        if number >= beam.status[0]["tokens"] or beam.tokens[number]["vertex"] != edge["target"]:
            continue
        token = beam.tokens[number]
        goes_on = filters.state_depths[arc["state"]] > 0
        if token["score"] == source["score"] + arc["weight"] + edge["lm_score"] + scores[arc["state"]]:
            token["phone_score"] = (source["phone_score"] + arc["weight"] if goes_on else 0) + scores[arc["state"]]
            token["phone_frames"] = (source["phone_frames"] if goes_on else 0) + 1


@step
def _depth(graph: Composition, filters: Filters, token: Any) -> Number:
    return filters.state_depths[graph.network.nodes[graph.vertices[token["vertex"]]["node"]]["state"]]


@step
def _measure(token: Any, tier: int) -> Number:
    """The first tier goes by the phone's mean score, and the second by the whole path's."""
    return token["score"] if tier else token["phone_score"] / max(token["phone_frames"], np.float32(1))
