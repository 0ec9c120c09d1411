"""The Viterbi update of one frame: prune, stay, list the moves worth trying, ask the LM about them, and make them."""

from typing import Any

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.search.beam.compiled.buffers import LEAVING, Beam, Rules
from torchdecode.search.beam.compiled.composition import UNSET, Composition, add_edges
from torchdecode.search.beam.compiled.filters import filter_moves, look_at_states
from torchdecode.search.beam.compiled.moves import list_moves, look_up_moves, make_moves
from torchdecode.search.beam.compiled.pruning import copy_survivors, count_effort, find_threshold, largest, rebase
from torchdecode.search.beam.compiled.targets import find_targets
from torchdecode.search.core.blanks import Thinner, thin_frame
from torchdecode.search.core.engine import NO_MERGE
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.look_ahead import Filters
from torchdecode.search.core.merges import MergeLog
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF


@kernel
def search_frames(
    graph: Composition,
    beam: Beam,
    rules: Rules,
    filters: Filters | None,
    log: MergeLog | None,
    scores: NDArray[np.float32],
    pruning_scores: NDArray[np.float32],
) -> int:
    """Return the number of frames searched: fewer than all if one needs more room, or nothing can explain it."""
    states = pruning_scores.shape[1]
    for frame in range(len(scores)):
        simd.prefetch_floats(pruning_scores, (frame + 1) * states, (frame + 2) * states)
        if not _search_frame(graph, beam, rules, filters, log, frame, scores[frame], pruning_scores[frame]):
            return frame
    return len(scores)


@kernel
def thin_and_search(
    graph: Composition,
    beam: Beam,
    rules: Rules,
    log: MergeLog | None,
    thinner: Thinner,
    row: NDArray[np.float32],
    scores: NDArray[np.float32],
) -> int:
    """Like `search_frames`, for CTC scores as they come. Each frame is searched while it is in the nearest cache."""
    tokens = scores.shape[1]
    for frame in range(len(scores)):
        thinner.progress[1] = thinner.progress[0]
        is_kept = thin_frame(thinner, scores[frame], row)
        simd.prefetch_floats(scores, (frame + 1) * tokens, (frame + 2) * tokens)
        if is_kept and not _search_frame(graph, beam, rules, None, log, frame, row, row):
            thinner.progress[0] = thinner.progress[1]
            return frame
    return len(scores)


@kernel
def close_tokens(
    vertices: NDArray[np.void], beam: Beam, word_hashes: NDArray[np.uint32], look_aheads: NDArray[np.float32]
) -> None:
    """Write the tokens after the word ends, without counting them in."""
    for token in range(len(word_hashes)):
        vertex = vertices[beam.tokens[token]["vertex"]]
        word_hashes[token] = vertex["word_hash"]
        look_aheads[token] = vertex["look_ahead"]
        _close(vertex, beam, beam.tokens[token], beam.word_ends[beam.status[0]["word_ends"] + index(token)])


@step
def _search_frame(
    graph: Composition,
    beam: Beam,
    rules: Rules,
    filters: Filters | None,
    log: MergeLog | None,
    frame: int,
    scores: NDArray[np.float32],
    pruning_scores: NDArray[np.float32],
) -> bool:
    """Without filters or a log, Numba compiles a version that has none of their code."""
    status = beam.status[0]

    # Prune. Nothing is changed until there is room for all that may follow.
    best, threshold, capped = find_threshold(beam.pruning_scores[: status["tokens"]], rules)
    survivors = copy_survivors(beam, threshold, rules.max_hypotheses)
    status["room_needed"] = _survey(graph, beam, survivors, scores)
    if not _has_room(graph, beam, log):
        return False
    worst = rebase(beam, survivors, best)

    # Stay. The best token that does sets a bar for those that move.
    departures, word_ends = _list_departures(graph, beam, rules, log, survivors)
    best_stay = _stay(graph, beam, survivors, scores, pruning_scores)
    width = -worst if capped else rules.beam
    cutoff = max(best_stay - width, LOWEST_SCORE)

    # Move.
    if rules.by_state:
        moves = look_up_moves(graph, beam, departures, pruning_scores, cutoff)
    else:
        moves = list_moves(graph, beam, departures, pruning_scores, cutoff)
    if filters is not None:
        moves = filter_moves(graph, beam, filters, moves, frame, width)
    find_targets(graph, beam, moves, pruning_scores, cutoff)
    make_moves(graph, beam, rules, log, moves, scores, pruning_scores, cutoff)
    if filters is not None:
        look_at_states(graph, beam, filters, survivors, moves, scores)

    # If nothing explains the frame, the survivors stand as the last hypotheses.
    if best_stay < LOWEST_SCORE and largest(beam.pruning_scores[: status["tokens"]]) < LOWEST_SCORE:
        for token in range(survivors):
            beam.tokens[token] = beam.survivors[token]
        status["room_needed"] = 0
        return False
    count_effort(graph, beam, survivors, word_ends, capped)
    return True


@step
def _survey(graph: Composition, beam: Beam, survivors: Number, scores: NDArray[np.float32]) -> Number:
    """Return the room that the survivors may need in each buffer, and prefetch what they will read."""
    needed = index(2) * survivors + index(1)
    for token in range(survivors):
        vertex = graph.vertices[beam.survivors[token]["vertex"]]
        node = graph.network.nodes[vertex["node"]]
        needed += _arc_count(node)
        simd.prefetch(graph.network.arcs, node["first_arc"])
        simd.prefetch(graph.edges, vertex["first_edge"])
        simd.prefetch(scores, node["state"])
    return needed


@step
def _arc_count(node: np.void) -> Number:
    return node["end_arc"] - node["first_arc"] + node["end_exit"] - node["first_exit"]


@step
def _has_room(graph: Composition, beam: Beam, log: MergeLog | None) -> bool:
    needed = beam.status[0]["room_needed"]
    if log is not None and needed + index(log.used[0]) > len(log.merges.log):
        return False
    sizes = graph.sizes[0]
    return bool(
        needed <= len(beam.tokens)
        and needed + beam.status[0]["word_ends"] <= len(beam.word_ends)
        and needed + sizes["vertices"] <= len(graph.vertices)
        and needed + sizes["edges"] <= len(graph.edges)
    )


@step
def _list_departures(
    graph: Composition, beam: Beam, rules: Rules, log: MergeLog | None, survivors: Number
) -> tuple[Number, Number]:
    """Return the numbers of departures and of word ends. A token that ends a word leaves as a copy, beyond the rest."""
    count = index(0)
    sources = survivors
    for token in range(survivors):
        vertex = graph.vertices[beam.survivors[token]["vertex"]]
        node = graph.network.nodes[vertex["node"]]
        if not rules.by_state and vertex["first_edge"] == UNSET:
            add_edges(graph, vertex, _arc_count(node))
        first_edge = vertex["first_edge"]
        barred = node["state"] | rules.barring
        _set_departure(beam.departures[count], token, (node["first_arc"], node["end_arc"]), first_edge, barred)
        count += index(node["first_arc"] < node["end_arc"])

        has_exits = node["first_exit"] < node["end_exit"]
        if has_exits & (beam.survivor_pruning_scores[token] >= -rules.word_beam):
            beam.survivors[sources] = beam.survivors[token]
            beam.survivor_pruning_scores[sources] = beam.survivor_pruning_scores[token]
            _end_word(graph, beam, log, sources)
            first_exit_edge = first_edge + node["end_arc"] - node["first_arc"]
            _set_departure(
                beam.departures[count], sources, (node["first_exit"], node["end_exit"]), first_exit_edge, barred
            )
            count += index(1)
            sources += index(1)
    return count, sources - survivors


@step
def _set_departure(departure: np.void, token: Number, arcs: Number, first_edge: Number, barred: Number) -> None:
    departure["token"] = token
    departure["first_edge"] = first_edge
    departure["barred"] = barred
    departure["first_arc"], departure["end_arc"] = arcs


@step
def _end_word(graph: Composition, beam: Beam, log: MergeLog | None, source: Number) -> None:
    status = beam.status[0]
    token = beam.survivors[source]
    _close(graph.vertices[token["vertex"]], beam, token, beam.word_ends[status["word_ends"]])
    if log is not None:
        log.merges.latest[status["word_ends"]] = token["merge"]
        token["merge"] = NO_MERGE
    token["word_end"] = status["word_ends"]
    token["leaf"] = NO_LEAF
    token["entry"] = LEAVING
    status["word_ends"] += 1


@step
def _close(vertex: Any, beam: Beam, token: Any, word_end: Any) -> None:
    word_end["previous"] = token["word_end"]
    word_end["entry"] = token["entry"]
    word_end["leaf"] = token["leaf"]
    word_end["node"] = vertex["node"]
    word_end["history"] = vertex["history"]
    word_end["frame"] = beam.tally[0]["frames"]
    word_end["score"] = beam.status[0]["offset"] + token["score"] - vertex["look_ahead"]


@step
def _stay(
    graph: Composition, beam: Beam, survivors: Number, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32]
) -> Number:
    """Begin the new frame's tokens with every survivor's loop, and return their best pruning score."""
    best = np.float32(-np.inf)
    for token in range(survivors):
        source = beam.survivors[token]
        vertex = graph.vertices[source["vertex"]]
        node = graph.network.nodes[vertex["node"]]
        score = source["score"] + node["loop"]
        beam.tokens[token] = source
        vertex["token"] = token
        beam.tokens[token]["score"] = score + scores[node["state"]]
        beam.pruning_scores[token] = score + pruning_scores[node["state"]]
        best = max(best, beam.pruning_scores[token])
    beam.status[0]["tokens"] = survivors
    return best
