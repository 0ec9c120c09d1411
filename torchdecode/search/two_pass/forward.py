"""Carries forward scores through one branch, over the part of the network that says its leaf.

A word's last phone depends on what follows it, so a boundary has scores for each node that the word can end in. Those
nodes stand for the paper's look-behind phones.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.segments import SEGMENT, Tracer, label, language_score
from torchdecode.search.space.network import NO_LEAF, START

NO_ROOM = -1
WORDS, PHONES = range(2)  # The envelopes.
TOKEN = np.dtype([("score", "f8"), ("origin", "i4")], align=True)

_NOT_LISTED = -1
_STATE = np.dtype([("node", "i4"), ("column", "i4"), ("said", "i4")], align=True)  # `said`: past the leaf.
_LINK = np.dtype([("source", "i4"), ("target", "i4"), ("weight", "f4"), ("ends_phone", "?")], align=True)


# Room in the scratch space, for each state.
_LINKS = 8
_BOUNDARY_FRAMES = 16


class Boundary(NamedTuple):
    """Forward scores, LM scores included, of having finished a word just before each of some frames."""

    nodes: NDArray[np.int32]
    first: int
    width: int  # In frames.
    scores: NDArray[np.float64]  # (node, frame), flat


class Block(NamedTuple):
    """What stays the same while a block is searched."""

    tracer: Tracer
    ranged_nodes: NDArray[np.void]  # The network's, with their ranges of leaves even if the LM has no use for them.
    bars_repeats: bool
    first: int  # The frame that `scores` begin at.
    scores: NDArray[np.float32]  # (frame, column)
    envelopes: NDArray[np.float64]  # (2, frame): the best forward scores so far
    thresholds: tuple[float, float]  # How far below each of them a path may fall.


class Work(NamedTuple):
    """Scratch space. The first states are the nodes of the boundary before the branch."""

    departures: NDArray[np.float64]  # The scores of that boundary.
    places: NDArray[np.int32]  # (network node, said): its number among the states
    states: NDArray[np.void]
    links: NDArray[np.void]
    tokens: NDArray[np.void]  # (2, state), for even and odd frames
    ends: NDArray[np.int32]  # The states that can end the branch,
    arrivals: NDArray[np.void]  # and a token for each of them and each frame.
    segment: NDArray[np.void]  # One SEGMENT, for what the LM says.

    @classmethod
    def allocate(cls, nodes: int, states: int) -> "Work":
        return cls(
            departures=np.empty(_BOUNDARY_FRAMES * states),
            places=np.full((nodes, 2), _NOT_LISTED, np.int32),
            states=np.empty(states, _STATE),
            links=np.empty(_LINKS * states, _LINK),
            tokens=np.empty((2, states), TOKEN),
            ends=np.empty(states, np.int32),
            arrivals=np.empty(_BOUNDARY_FRAMES * states, TOKEN),
            segment=np.zeros(1, SEGMENT),
        )


@step
def propagate(block: Block, work: Work, before: Boundary, history: int, leaf: int, first: int, end: int) -> int:
    """Fill `work` with the boundary after a branch, from frame `first` up to `end`.

    Return its number of nodes, which is 0 if no path survives, or else NO_ROOM. An arrival's origin is its flat
    place in `before.scores`. The branch that opens a recording has a `before` without nodes.
    """
    states, links = _unfold(block, work, before.nodes, leaf)
    for state in range(states):
        work.places[work.states[state]["node"], work.states[state]["said"]] = _NOT_LISTED
    count = _list_ends(block, work, len(before.nodes), states)
    if states == len(work.states) or links == len(work.links) or count * (end - first) > len(work.arrivals):
        return NO_ROOM

    for place in range(count * (end - first)):
        work.arrivals[place]["score"] = -math.inf
        work.arrivals[place]["origin"] = 0
    now = work.tokens[before.first % 2]
    for state in range(states):
        now[state]["score"] = -math.inf
        now[state]["origin"] = 0
    if len(before.nodes) == 0:  # The recording opens, and the first state is START.
        now[0]["score"] = 0

    # Viterbi through the branch, noting who has reached its end in each frame of the boundary.
    for frame in range(before.first, end):
        now, following = work.tokens[frame % 2], work.tokens[1 - frame % 2]
        _depart(before, frame, now)
        for number in range(count if frame >= first else 0):
            work.arrivals[number * (end - first) + frame - first] = now[work.ends[number]]
        if frame + 1 < end:
            alive = _advance(block, work, states, links, frame, now, following)
            if not alive and frame + 1 >= before.first + before.width:
                break

    label(block.tracer, leaf, history, work.segment[0])
    return count if _close_word(block, work, count, first, end) else 0


@step
def _unfold(block: Block, work: Work, sources: NDArray[np.int32], leaf: int) -> tuple[int, int]:
    """List the states and links that lead from some nodes' exits through a leaf. Stop if either list is full."""
    network = block.tracer.network
    states = min(len(sources), len(work.states))
    links = 0
    for number in range(states):
        work.states[number]["node"] = sources[number]
        work.states[number]["said"] = 0
    if not len(sources):
        states = _list(block, work, START, 1, states)

    # Breadth first: the list of states is also the queue.
    source = 0
    while source < states:
        own = work.states[source]
        leaving = source < len(sources)
        node = network.nodes[own["node"]]
        said_already = leaf == NO_LEAF or own["said"] == 1
        if not leaving and links < len(work.links):
            links = _link(work, links, source, source, node["loop"], False)
        first_arc = node["first_exit"] if leaving else node["first_arc"]
        end_arc = node["end_exit"] if leaving else node["end_arc"]
        for number in range(first_arc, end_arc):
            arc = network.arcs[number]
            if not _leads_to(block, arc, leaf, said_already) or (block.bars_repeats and arc["state"] == node["state"]):
                continue
            if states == len(work.states) or links == len(work.links):
                return states, links
            said = int(said_already or arc["leaf"] != NO_LEAF)
            states = _list(block, work, arc["target"], said, states)
            ends_phone = not leaving and _phone(block, node["state"]) != _phone(block, arc["state"])
            links = _link(work, links, source, work.places[arc["target"], said], arc["weight"], ends_phone)
        source += 1
    return states, links


@step
def _leads_to(block: Block, arc: np.void, leaf: int, said: bool) -> Any:
    """A node without a range is past its leaf, in a pause, or among the few of the hotwords."""
    if arc["leaf"] != NO_LEAF:
        return arc["leaf"] == leaf and not said
    if arc["target"] >= len(block.ranged_nodes):
        return True
    target = block.ranged_nodes[arc["target"]]
    return target["first_leaf"] == target["end_leaf"] or target["first_leaf"] <= leaf < target["end_leaf"]


@step
def _phone(block: Block, column: Number) -> Number:
    return np.int64(block.tracer.state_phones[column] if len(block.tracer.state_phones) else column)


@step
def _list(block: Block, work: Work, node: Number, said: int, states: int) -> int:
    if work.places[node, said] != _NOT_LISTED:
        return states
    work.places[node, said] = states
    state = work.states[states]
    state["node"] = node
    state["column"] = block.tracer.network.nodes[node]["state"]
    state["said"] = said
    return states + 1


@step
def _link(work: Work, links: int, source: Number, target: Number, weight: Number, ends_phone: bool) -> int:
    link = work.links[links]
    link["source"] = source
    link["target"] = target
    link["weight"] = weight
    link["ends_phone"] = ends_phone
    return links + 1


@step
def _list_ends(block: Block, work: Work, sources: int, states: int) -> int:
    network = block.tracer.network
    count = 0
    for state in range(sources, states):
        number = work.states[state]["node"]
        has_exits = network.nodes[number]["first_exit"] < network.nodes[number]["end_exit"]
        if work.states[state]["said"] and (has_exits or network.finals[number] > -math.inf):
            work.ends[count] = state
            count += 1
    return count


@step
def _depart(before: Boundary, frame: int, now: NDArray[np.void]) -> None:
    width = before.width
    column = frame - before.first
    for source in range(len(before.nodes)):
        now[source]["score"] = before.scores[source * width + column] if column < width else -math.inf
        now[source]["origin"] = source * width + column


@step
def _advance(
    block: Block, work: Work, states: int, links: int, frame: int, now: NDArray[np.void], following: NDArray[np.void]
) -> bool:
    """Consume one frame, and prune at phone boundaries. Return whether any path is left."""
    for state in range(states):
        following[state]["score"] = -math.inf
    for number in range(links):
        link = work.links[number]
        score = now[link["source"]]["score"] + link["weight"]
        if score > following[link["target"]]["score"] and (
            not link["ends_phone"] or _within_envelope(block, PHONES, frame, score)
        ):
            following[link["target"]]["score"] = score
            following[link["target"]]["origin"] = now[link["source"]]["origin"]
    alive = False
    for state in range(states):
        if following[state]["score"] > -math.inf:
            following[state]["score"] += block.scores[frame - block.first, work.states[state]["column"]]
            alive = True
    return alive


@step
def _close_word(block: Block, work: Work, count: int, first: int, end: int) -> bool:
    """Add the word's LM score, and prune by the word envelope. Return whether any path is left."""
    gain = language_score(block.tracer, work.segment[0])
    alive = False
    for number in range(count):
        work.ends[number] = work.states[work.ends[number]]["node"]
        for frame in range(first, end):
            arrival = work.arrivals[number * (end - first) + frame - first]
            arrival["score"] += gain
            if not _within_envelope(block, WORDS, frame, arrival["score"]):
                arrival["score"] = -math.inf
            alive |= arrival["score"] > -math.inf
    return alive


@step
def _within_envelope(block: Block, kind: int, frame: int, score: Number) -> Any:
    block.envelopes[kind, frame] = max(block.envelopes[kind, frame], score)
    return score >= block.envelopes[kind, frame] - block.thresholds[kind]
