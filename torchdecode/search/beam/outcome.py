"""From an engine's last hypotheses and its tally to a result."""

import math

import numpy as np

from torchdecode.network.space import SearchSpace
from torchdecode.results import Effort
from torchdecode.search.beam.engine import Frontier
from torchdecode.search.histories import Histories
from torchdecode.search.options import SearchOptions
from torchdecode.search.path import Path


def best_paths(
    space: SearchSpace,
    histories: Histories,
    options: SearchOptions,
    frontier: Frontier,
    *,
    at_last_frame: bool,
    count: int = 1,
) -> list[Path]:
    """Return the best paths that end a sentence, or else the best partial ones. Their words differ."""
    finishes = histories.finish(frontier.histories)
    finishes = options.lm_weight * finishes if options.lm_weight else np.where(finishes > -math.inf, 0, finishes)
    ranks = frontier.scores + (space.network.finals[frontier.nodes] + finishes)
    complete = at_last_frame and bool(ranks[ranks.argmax()] > -math.inf)
    ranks, scores = (ranks, ranks) if complete else (frontier.scores, frontier.scores - frontier.look_aheads)
    if options.tracks_sentences:
        order = (-ranks).argsort(kind="stable")[: np.count_nonzero(ranks > -math.inf)]
        _, firsts, sentences = np.unique(frontier.trails[order], return_index=True, return_inverse=True)
        if options.sum_alignments and complete:
            totals = np.full(len(firsts), -math.inf)
            np.logaddexp.at(totals, sentences, scores[order])
            scores[order[firsts]] = totals  # Each sentence keeps the times of its best ending.
        chosen = order[firsts][(-ranks[order[firsts]]).argsort(kind="stable")[:count]].tolist()
    else:
        chosen = [int(ranks.argmax())]
    return [Path(*frontier.trace(one), float(scores[one]), int(frontier.histories[one]), complete) for one in chosen]


def effort(tally: np.void, seconds: float, path: Path) -> Effort:
    frames, hypotheses, word_ends, capped_frames, overflow_frames, censuses, nodes, histories = tally.item()
    return Effort(
        frames=path.ends.item(-1),
        skipped_frames=path.ends.item(-1) - frames,
        search_seconds=seconds,
        states_per_frame=hypotheses / max(frames, 1),
        nodes_per_frame=nodes / max(censuses, 1),
        histories_per_frame=histories / max(censuses, 1),
        word_ends_per_frame=word_ends / max(frames, 1),
        capped_frames=capped_frames,
        overflow_frames=overflow_frames,
    )
