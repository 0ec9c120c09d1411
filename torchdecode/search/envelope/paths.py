"""Makes a path from a word's match: its ends, the most likely of them, and its profile."""

import math
from typing import Any

import numpy as np

from torchdecode.base.kernels.jit import step
from torchdecode.search.core.lm_kernels import Number, weigh
from torchdecode.search.envelope.state import END_REACH, NONE, RING, EnvelopeState
from torchdecode.search.space.network import NO_LEAF, NO_WORD

# Large odd numbers, which spread a key over all the bits of its hash.
_KEY_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FRAME_MIXER = np.uint64(0xC2B2AE3D27D4EB4F)


@step
def add_path(search: EnvelopeState, first: Number, leaf: Number, history: Number, gain: float) -> None:
    """Take the tokens from `first` on as one word's. `gain` is its LM score, which the tree's tokens lack."""
    status = search.status[0]
    tokens = search.match.tokens
    ends = search.store.ends
    peak = NONE
    first_end = status["ends"]

    # The word's most likely end is its peak. The ends near that make a partial path.
    for number in range(first, status["tokens"]):
        token = tokens[number]
        is_better = peak == NONE or token["pruning_score"] > tokens[peak]["pruning_score"]
        if is_better and _may_end(search, token, leaf, history):
            peak = number
    if peak != NONE:
        time = tokens[peak]["time"]
        for number in range(first, status["tokens"]):
            if abs(tokens[number]["time"] - time) <= END_REACH and _may_end(search, tokens[number], leaf, history):
                _keep_end(search)
        path = _new_path(search, peak, gain)
        is_pause = leaf == NO_LEAF or search.tracer.network.leaves[leaf]["word"] == NO_WORD
        path["first_end"], path["last_end"] = first_end, status["ends"] - 1
        path["goes_on"] = is_pause and ends[path["last_end"]]["frame"] == min(time + END_REACH, status["stop"])
        _insert(search, time, tokens[peak]["pruning_score"])

    # A token in the last frame may end the sentence.
    for number in range(first, status["tokens"]):
        if tokens[number]["time"] == status["frames"]:
            _complete(search, number, leaf, history, gain)


@step
def is_dominated(search: EnvelopeState, end: Any) -> Any:
    """Whether another path has ended better in the same place, at the same time, and with the same LM history."""
    return _best_score_at(search, end) > end["score"]


@step
def _best_score_at(search: EnvelopeState, end: Any) -> Number:
    best = search.best_ends[_slot(search, end)]
    if best == NONE:
        return -math.inf
    rival = search.store.ends[best]
    same = rival["node"] == end["node"] and rival["history"] == end["history"] and rival["frame"] == end["frame"]
    return rival["score"] if same else -math.inf


@step
def _slot(search: EnvelopeState, end: Any) -> Number:
    key = (np.uint64(end["history"]) << np.uint64(32) | np.uint64(end["node"])) * _KEY_MIXER
    return ((key + np.uint64(end["frame"])) * _FRAME_MIXER >> np.uint64(32)) & np.uint64(len(search.best_ends) - 1)


@step
def _may_end(search: EnvelopeState, token: Any, leaf: Number, history: Number) -> Any:
    node = search.tracer.network.nodes[token["node"]]
    if node["first_exit"] == node["end_exit"] or token["time"] == search.status[0]["frames"]:
        return False
    if token["pruning_score"] < search.window.ceiling[token["time"] % RING] - search.rules.word_beam:
        return False
    return _draft_end(search, token, leaf, history)


@step
def _draft_end(search: EnvelopeState, token: Any, leaf: Number, history: Number) -> Any:
    """Write the next end without counting it in. Return whether it is the best of its kind."""
    end = search.store.ends[search.status[0]["ends"]]
    end["previous"] = token["origin"]
    end["entry"] = token["entry"]
    end["leaf"] = leaf
    end["history"] = history
    end["node"] = token["node"]
    end["frame"] = token["time"]
    end["score"] = token["score"]
    end["pruning_score"] = token["pruning_score"]
    return end["score"] > _best_score_at(search, end)


@step
def _keep_end(search: EnvelopeState) -> None:
    status = search.status[0]
    search.best_ends[_slot(search, search.store.ends[status["ends"]])] = status["ends"]
    status["ends"] += 1


@step
def _complete(search: EnvelopeState, number: Number, leaf: Number, history: Number, gain: float) -> None:
    status = search.status[0]
    token = search.match.tokens[number]
    final = search.tracer.network.finals[token["node"]]
    if final == -math.inf or not _draft_end(search, token, leaf, history):
        return
    _keep_end(search)
    finish = weigh(search.tracer.weights, search.finishes[history]) if len(search.finishes) else 0.0
    if token["score"] + final + finish > status["best_total"]:
        status["best_total"] = token["score"] + final + finish
        if status["best_complete"] == status["paths"] - 1:  # Nothing else leads to it, so its room can be used again.
            status["paths"] = status["best_complete"]
            status["profiles"] = search.store.paths[status["best_complete"]]["profile"]
        status["best_complete"] = status["paths"]
        _new_path(search, number, gain)


@step
def _new_path(search: EnvelopeState, number: Number, gain: float) -> Any:
    """Its profile follows a token back. As in the paper, a word's LM score counts from the word's first frame."""
    status = search.status[0]
    tokens = search.match.tokens
    path = search.store.paths[status["paths"]]
    last = tokens[number]
    path["parent"] = status["extended"]
    path["profile"] = status["profiles"]
    path["drawn"] = NONE
    path["start"] = search.store.ends[last["origin"]]["frame"]
    path["time"] = last["time"]
    status["paths"] += 1
    status["profiles"] += path["time"] - path["start"]

    place = status["profiles"]
    step_back = np.int64(number)
    while step_back != NONE:
        token = tokens[step_back]
        place -= 1
        owed = gain - token["look_ahead"] if step_back < status["tree_tokens"] <= number else 0.0
        search.store.profiles[place] = token["pruning_score"] + owed
        step_back = token["previous"]
    return path


@step
def _insert(search: EnvelopeState, time: Number, score: float) -> None:
    """Put the newest path in its place among the partial ones."""
    status = search.status[0]
    partial = search.store.partial
    place = status["end_partial"]
    while place > status["first_partial"] and (partial[place - 1]["time"], partial[place - 1]["score"]) > (time, score):
        partial[place] = partial[place - 1]
        place -= 1
    partial[place]["time"] = time
    partial[place]["path"] = status["paths"] - 1
    partial[place]["score"] = score
    status["end_partial"] += 1
