"""From an engine's last hypotheses and its tally to a result."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from torchdecode.network.space import SearchSpace
from torchdecode.results import Effort
from torchdecode.search.beam.engine import Frontier
from torchdecode.search.options import SearchOptions
from torchdecode.search.path import Path


def best_path(
    space: SearchSpace,
    options: SearchOptions,
    frontier: Frontier,
    word_ends: Callable[[int], Sequence[tuple[int, int]]],
    *,
    at_last_frame: bool,
) -> Path:
    """Return the best path that ends a sentence, or else the best partial one."""
    finished = frontier.scores + space.network.nodes["final"][frontier.nodes]
    at_end = finished > -math.inf
    histories, places = np.unique(frontier.histories[at_end], return_inverse=True)
    finished[at_end] += np.array([options.weigh(space.lm.finish(int(history))) for history in histories])[places]
    complete = at_last_frame and bool(finished.max() > -math.inf)
    best = int((finished if complete else frontier.scores).argmax())
    score = finished[best] if complete else frontier.scores[best] - frontier.look_aheads[best]
    return Path(word_ends(best), float(score), int(frontier.histories[best]), complete)


def effort(tally: np.void, seconds: float) -> Effort:
    frames, censuses = max(int(tally["frames"]), 1), max(int(tally["censuses"]), 1)
    return Effort(
        frames=int(tally["frames"]),
        search_seconds=seconds,
        states_per_frame=int(tally["hypotheses"]) / frames,
        nodes_per_frame=int(tally["nodes"]) / censuses,
        histories_per_frame=int(tally["histories"]) / censuses,
        word_ends_per_frame=int(tally["word_ends"]) / frames,
        capped_frames=int(tally["capped_frames"]),
        overflow_frames=int(tally["overflow_frames"]),
    )
