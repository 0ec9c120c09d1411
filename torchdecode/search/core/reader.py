"""From an engine's last hypotheses and its tally to a transcript."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import copied
from torchdecode.base.kernels.jit import direct, kernel
from torchdecode.results.records import Effort, Transcript
from torchdecode.search.core import traceback
from torchdecode.search.core.best_path import best_path
from torchdecode.search.core.blanks import Skips
from torchdecode.search.core.engine import Frontier, Tally
from torchdecode.search.core.histories import Histories
from torchdecode.search.core.result import Partial, Request, SearchResult
from torchdecode.search.core.segments import Tracer
from torchdecode.search.core.traceback import LM_ENDING, TOTAL
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_LEAF, NO_WORD
from torchdecode.search.space.space import SearchSpace

_RANK = 2  # The row of an ending's score with any look-ahead.


class Endings(NamedTuple):
    scores: NDArray[np.float64]  # (3, hypothesis), in the rows TOTAL, LM_ENDING and _RANK
    chosen: list[int]  # Best first. Their words differ.
    complete: bool  # Whether they end a sentence.


class Run(NamedTuple):
    """One recording's finished search."""

    frontier: Frontier
    tally: np.void
    at_last_frame: bool
    seconds: float
    skips: Skips | None


class ResultReader:
    """Reads the results of searches in one space."""

    def __init__(
        self, space: SearchSpace, histories: Histories, options: SearchOptions, *, has_few_word_ends: bool = False
    ) -> None:
        self._space = space
        self._histories = histories
        self._options = options
        self._finals = space.network.finals
        self._lm_weight = float(options.lm_weight)
        self._tracer = Tracer.of(space, histories, options)
        self._best_path_tracer = self._tracer._replace(beam=-math.inf)
        # Tracing the rivals is much of the work, so it waits if the word ends are few enough to keep until then.
        can_keep = has_few_word_ends or space.of_tokens
        self._defers_rivals = can_keep and not (space.is_lent or space.outside_lm or space.grammar)

    def endings(
        self, frontier: Frontier, *, at_last_frame: bool, count: int = 1, skipped_score: float = 0.0
    ) -> Endings:
        """Choose the best hypotheses that end a sentence, or else the best partial ones."""
        last = frontier.word_ends[frontier.first :]
        scores = np.empty((3, len(last)))
        scores[LM_ENDING] = self._histories.finish(last["history"])
        scores[_RANK] = frontier.look_aheads
        best, complete = _rank(self._finals, self._lm_weight, last, at_last_frame, skipped_score, scores)
        if not self._options.tracks_sentences:
            return Endings(scores, [best], complete)
        summed = self._options.sums_alignments and complete
        ranks = scores[TOTAL if complete else _RANK]
        return Endings(scores, _best_sentences(ranks, frontier.word_hashes, summed=summed)[:count], complete)

    def partial(self, frontier: Frontier) -> Partial:
        scores, (best,), _ = self.endings(frontier, at_last_frame=False)
        segments = traceback.trace(self._best_path_tracer, frontier.word_ends, scores, frontier.first + best)
        self._histories.raise_failure()
        path = best_path(segments, self._space.words)

        # The word before the last point that all hypotheses share can still grow, if words are spelled.
        shared = segments.compress(segments["target"] <= _common_word_end(frontier) + 1)
        stable = max(len(best_path(shared, self._space.words).texts) - self._space.of_tokens, 0)
        latest = segments[min(1, len(segments) - 1)]  # The first is only the ending.
        is_in_pause = latest["word"] == NO_WORD and latest["leaf"] != NO_LEAF
        return Partial(tuple(path.texts), stable, int(latest["end"]) - path.end if is_in_pause else 0)

    def transcript(self, run: Run, request: Request, started: float | None = None) -> Transcript:
        """started: the thread's time from which to add to the run's."""
        started = started or time.thread_time()
        frontier = run.frontier
        places, skipped_score = run.skips or (None, 0.0)
        at_last_frame = run.at_last_frame and frontier.caught_up
        scores, (best,), complete = self.endings(frontier, at_last_frame=at_last_frame, skipped_score=skipped_score)
        if not complete:  # Unfinished words are no rivals.
            scores[TOTAL, :best] = scores[TOTAL, best + 1 :] = -math.inf

        last = frontier.first + best
        trace: Callable[[], NDArray[np.void]]
        if self._defers_rivals and not frontier.merges:
            segments = traceback.trace(self._best_path_tracer, frontier.word_ends, scores, last)
            trace = partial(traceback.trace, self._tracer, copied(frontier.word_ends), scores, last)
        else:
            segments = traceback.trace(self._tracer, frontier.word_ends, scores, last, frontier.merges)
            trace = copied(segments).view
        self._histories.raise_failure()
        path = best_path(segments, self._space.words)
        true_score = path.acoustic + self._lm_weight * path.lm + path.penalty
        has_dropped = scores.item(TOTAL, best) < true_score - self._tracer.drop_cost / 2
        result = SearchResult(path, trace, places, self._space.words, self._options, request, has_dropped)
        return result.transcript(_effort(run, run.seconds + time.thread_time() - started), complete=complete)


@direct
@kernel
def _rank(
    finals: NDArray[np.float32],
    lm_weight: float,
    last: NDArray[np.void],
    at_last_frame: bool,
    skipped_score: float,
    scores: NDArray[np.float64],
) -> tuple[int, bool]:
    """Fill in the totals, given the LM's endings and the look-aheads. Return the best, and whether it is complete."""
    complete = False
    for number in range(len(last)):
        ending = scores[LM_ENDING, number]
        ending = finals[last[number]["node"]] + (lm_weight * ending if ending > -math.inf else ending)
        scores[TOTAL, number] = last[number]["score"] + ending + skipped_score
        complete |= at_last_frame and ending + last[number]["score"] > -math.inf
    best = 0
    for number in range(len(last)):
        scores[_RANK, number] = scores[TOTAL, number] if complete else scores[_RANK, number] + last[number]["score"]
        if not complete:
            scores[TOTAL, number] = last[number]["score"] + skipped_score
            scores[LM_ENDING, number] = 0
        if scores[_RANK, number] > scores[_RANK, best]:
            best = number
    return best, complete


def _best_sentences(ranks: NDArray[np.float64], word_hashes: NDArray[Any], *, summed: bool) -> list[int]:
    """Return the best hypothesis of each sentence, best first.

    summed: give it the sum over all the sentence's hypotheses, in `ranks` itself, and rule the others out.
    """
    order = (-ranks).argsort(kind="stable")[: np.count_nonzero(ranks > -math.inf)]
    _, firsts, sentences = np.unique(word_hashes[order], return_index=True, return_inverse=True)
    leaders = order[firsts]
    if summed:
        totals = np.full(len(leaders), -math.inf)
        np.logaddexp.at(totals, sentences, ranks[order])
        ranks[order] = -math.inf
        ranks[leaders] = totals
    best_first: list[int] = leaders[(-ranks[leaders]).argsort(kind="stable")].tolist()
    return best_first


def _common_word_end(frontier: Frontier) -> int:
    """Return the latest one that every hypothesis comes from, or NO_WORD_END."""
    previous = frontier.word_ends["previous"]
    waiting = set(previous[frontier.first :].tolist())
    while len(waiting) > 1:
        latest = max(waiting)
        waiting.remove(latest)
        waiting.add(previous.item(latest))
    return int(waiting.pop())


def _effort(run: Run, seconds: float) -> Effort:
    tally = Tally._make(run.tally.item())
    all_frames = run.skips.frames.item(tally.frames) if run.skips else tally.frames
    return Effort(
        frames=all_frames,
        skipped_frames=all_frames - tally.frames,
        search_seconds=seconds,
        states_per_frame=tally.hypotheses / max(tally.frames, 1),
        nodes_per_frame=tally.nodes / max(tally.censuses, 1),
        histories_per_frame=tally.histories / max(tally.censuses, 1),
        word_ends_per_frame=tally.word_ends / max(tally.frames, 1),
        capped_frames=tally.capped_frames,
        paths_extended=tally.paths,
    )
