"""The loop of the paper's section 3: rebuild the envelope, and extend the shortest and best path that is alive."""

import math

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.envelope.match import fast_match, match_best_candidate, note_cap
from torchdecode.search.envelope.state import END_REACH, LONGEST_WORD, NONE, RING, EnvelopeState

DONE, NEEDS_FRAMES, NEEDS_ROOM = range(3)
MATCH_FRAMES = LONGEST_WORD + 2 * END_REACH  # The most that one match covers.

_HEAD_START = 100  # Frames' worth of the budget.


@kernel
def extend_paths(search: EnvelopeState) -> int:
    """Search as far as the frames and the buffers allow, and say which stopped it."""
    status = search.status[0]
    store = search.store
    while _has_room(search):
        if status["candidates_left"]:
            match_best_candidate(search)
            continue
        place = _choose(search)
        if place == NONE:
            return DONE
        last_end = store.ends[store.paths[store.partial[place]["path"]]["last_end"]]
        if not status["finished"] and last_end["frame"] + LONGEST_WORD >= status["frames"]:
            return NEEDS_FRAMES
        _take(search, place)
        fast_match(search)
    return NEEDS_ROOM


@step
def _has_room(search: EnvelopeState) -> bool:
    """For one match, which makes at most a partial path and a complete one."""
    status = search.status[0]
    store = search.store
    return bool(
        status["ends"] + MATCH_FRAMES * search.rules.max_tokens < len(store.ends)
        and status["profiles"] + 2 * MATCH_FRAMES < len(store.profiles)
        and status["paths"] + 2 < min(len(store.paths), len(store.partial))
    )


@step
def _choose(search: EnvelopeState) -> Number:
    """Steps 2 and 3. Return the place of the path to extend: the longest instead, while the budget is overspent."""
    status = search.status[0]
    partial = search.store.partial
    envelope = search.window.envelope
    status["round"] += 1
    if status["first_partial"] == status["end_partial"]:
        return NONE
    for time in range(status["floor"], 1 + partial[status["end_partial"] - 1]["time"]):
        envelope[time % RING] = -math.inf
    _draw(search, status["best_complete"])

    longest = shortest = NONE
    for place in range(status["end_partial"] - 1, status["first_partial"] - 1, -1):
        is_alive = partial[place]["score"] >= envelope[partial[place]["time"] % RING] - search.rules.width
        if not is_alive:
            continue
        _draw(search, partial[place]["path"])
        if longest == NONE:
            longest = place
        if shortest == NONE or partial[place]["time"] < partial[shortest]["time"]:
            shortest = place
    if shortest == NONE:
        return NONE

    allowed = search.rules.budget * (partial[shortest]["time"] + _HEAD_START)
    if search.tally[0]["hypotheses"] <= allowed:
        return shortest
    note_cap(search, partial[shortest]["time"])
    return longest if status["best_complete"] == NONE else NONE


@step
def _draw(search: EnvelopeState, newest: Number) -> None:
    """Raise the envelope to a path's profile, word by word, back to where this round has drawn it already."""
    status = search.status[0]
    envelope = search.window.envelope
    number = newest
    limit = status["frames"]  # The latest time that is still to be drawn.
    while number != NONE and limit >= status["floor"]:
        path = search.store.paths[number]
        limit = min(limit, path["time"])
        is_drawn = path["drawn"] == status["round"]
        drawn_to = path["drawn_to"] if is_drawn else path["start"]
        for time in range(max(drawn_to + 1, status["floor"]), limit + 1):
            value = search.store.profiles[path["profile"] + time - path["start"] - 1]
            envelope[time % RING] = max(envelope[time % RING], value)
        if is_drawn and path["drawn_to"] >= path["start"]:
            path["drawn_to"] = max(path["drawn_to"], limit)
            return
        path["drawn"] = status["round"] if limit >= path["start"] else NONE
        path["drawn_to"] = limit
        number = path["parent"]
        limit = min(limit, path["start"])


@step
def _take(search: EnvelopeState, place: Number) -> None:
    """Remove a path from the partial ones, and forget those that lie beyond the horizon behind it."""
    status = search.status[0]
    partial = search.store.partial
    status["extended"] = partial[place]["path"]
    status["floor"] = max(status["floor"], partial[place]["time"] - search.rules.horizon)
    status["end_partial"] -= 1
    for later in range(place, status["end_partial"]):
        partial[later] = partial[later + 1]
    while (
        status["first_partial"] < status["end_partial"] and partial[status["first_partial"]]["time"] < status["floor"]
    ):
        status["first_partial"] += 1
    search.tally[0]["paths"] += 1
