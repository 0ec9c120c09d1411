"""From an engine's last hypotheses and its tally to a transcript."""

import math
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import copied
from torchdecode.results.records import Effort, Transcript
from torchdecode.search.core import traceback
from torchdecode.search.core.blanks import Skips
from torchdecode.search.core.engine import Frontier, Tally
from torchdecode.search.core.histories import Histories
from torchdecode.search.core.result import Partial, Request, SearchResult
from torchdecode.search.core.segments import Tracer
from torchdecode.search.core.traceback import LM_ENDING, TOTAL
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.space import SearchSpace


class Endings(NamedTuple):
    scores: NDArray[np.float64]  # (2, hypothesis), in the rows TOTAL and LM_ENDING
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
        self._tracer = Tracer.of(space, histories, options)
        self._best_path_tracer = self._tracer._replace(beam=-math.inf)
        # Tracing the rivals is much of the work, so it waits if the word ends are few enough to keep until then.
        can_keep = has_few_word_ends or space.of_tokens
        self._defers_rivals = can_keep and not (space.is_lent or space.outside_lm)

    def endings(self, frontier: Frontier, *, at_last_frame: bool, count: int = 1) -> Endings:
        """Choose the best hypotheses that end a sentence, or else the best partial ones."""
        last = frontier.word_ends[frontier.first :]
        scores = np.empty((2, len(last)))
        scores[LM_ENDING] = lm_endings = self._histories.finish(last["history"])
        endings = self._space.network.finals.take(last["node"]) + self._weighted(lm_endings)
        ranks = np.add(last["score"], endings, out=scores[TOTAL])
        complete = at_last_frame and ranks.item(ranks.argmax()) > -math.inf
        if not complete:
            scores[TOTAL] = last["score"]
            scores[LM_ENDING] = 0
            ranks = last["score"] + frontier.look_aheads
        if not self._options.tracks_sentences:
            return Endings(scores, [int(ranks.argmax())], complete)
        summed = self._options.sums_alignments and complete
        return Endings(scores, _best_sentences(ranks, frontier.word_hashes, summed=summed)[:count], complete)

    def partial(self, frontier: Frontier) -> Partial:
        scores, (best,), _ = self.endings(frontier, at_last_frame=False)
        segments = traceback.trace(self._best_path_tracer, frontier.word_ends, scores, frontier.first + best)
        self._histories.raise_failure()
        result = SearchResult(segments, None, None, self._space.words, self._options, Request(frame_seconds=1))
        return result.partial(_common_word_end(frontier) + 1, spells=self._space.of_tokens)

    def transcript(self, run: Run, request: Request) -> Transcript:
        started = time.thread_time()
        frontier = run.frontier
        scores, (best,), complete = self.endings(frontier, at_last_frame=run.at_last_frame and frontier.caught_up)
        if not complete:  # Unfinished words are no rivals.
            scores[TOTAL, :best] = scores[TOTAL, best + 1 :] = -math.inf
        if run.skips:
            scores[TOTAL] += run.skips.score

        last = frontier.first + best
        if self._defers_rivals and not frontier.merges:
            segments = traceback.trace(self._best_path_tracer, frontier.word_ends, scores, last)
            trace_all = partial(traceback.trace, self._tracer, copied(frontier.word_ends), scores, last)
        else:
            segments = traceback.trace(self._tracer, frontier.word_ends, scores, last, frontier.merges)
            trace_all = None
        self._histories.raise_failure()
        places = run.skips.frames if run.skips else None
        result = SearchResult(segments, trace_all, places, self._space.words, self._options, request)
        return result.transcript(_effort(run, run.seconds + time.thread_time() - started), complete=complete)

    def _weighted(self, lm_scores: NDArray[Any]) -> NDArray[Any]:
        """`SearchOptions.weigh` for many."""
        weight = self._options.lm_weight
        return weight * lm_scores if weight else np.where(lm_scores > -math.inf, 0, lm_scores)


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
