"""From an engine's last hypotheses and its tally to a transcript."""

import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.records import Effort, Transcript
from torchdecode.search.core import traceback
from torchdecode.search.core.blanks import Skips
from torchdecode.search.core.engine import Frontier
from torchdecode.search.core.histories import Histories
from torchdecode.search.core.result import Partial, Request, SearchResult
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.space import SearchSpace


class Endings(NamedTuple):
    scores: NDArray[np.float64]  # (2, hypothesis): each one's score as a result, and the LM's part in ending there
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

    def __init__(self, space: SearchSpace, histories: Histories, options: SearchOptions) -> None:
        self._space, self._histories, self._options = space, histories, options
        self._tracer = traceback.Tracer.of(space, histories, options)
        # Tracing all the rivals is a quarter of a CTC search, so it waits if it can. An HMM has too many word ends.
        self._waits = space.segments_are_tokens and not (space.transient or space.outside_lm)
        self._first_tracer = self._tracer._replace(beam=-math.inf) if self._waits else self._tracer

    def endings(self, frontier: Frontier, *, at_last_frame: bool, count: int = 1) -> Endings:
        """Choose the best hypotheses that end a sentence, or else the best partial ones."""
        options, last = self._options, frontier.word_ends[frontier.first :]
        scores = np.empty((2, len(last)))
        scores[1] = finishes = self._histories.finish(last["history"])
        finishes = options.lm_weight * finishes if options.lm_weight else np.where(finishes > -math.inf, 0, finishes)
        ranks = np.add(last["score"], self._space.network.finals.take(last["node"]) + finishes, out=scores[0])
        if not (complete := at_last_frame and ranks.item(ranks.argmax()) > -math.inf):
            ranks, scores[0], scores[1] = last["score"] + frontier.look_aheads, last["score"], 0
        if not options.tracks_sentences:
            return Endings(scores, [int(ranks.argmax())], complete)
        order = (-ranks).argsort(kind="stable")[: np.count_nonzero(ranks > -math.inf)]
        _, firsts, sentences = np.unique(frontier.word_hashes[order], return_index=True, return_inverse=True)
        if options.sums_alignments and complete:
            totals = np.full(len(firsts), -math.inf)
            np.logaddexp.at(totals, sentences, ranks[order])
            ranks[order] = -math.inf
            ranks[order[firsts]] = totals  # Each sentence keeps the times of its best ending.
        return Endings(scores, order[firsts][(-ranks[order[firsts]]).argsort(kind="stable")[:count]].tolist(), complete)

    def partial(self, frontier: Frontier) -> Partial:
        scores, (best,), _ = self.endings(frontier, at_last_frame=False)
        found = traceback.trace(
            self._tracer._replace(beam=-math.inf), frontier.word_ends, scores, frontier.first + best
        )
        self._histories.raise_failure()
        result = SearchResult(found, None, None, self._space.words, self._options, Request(1))
        return result.partial(_common_word_end(frontier) + 1, spells=self._space.segments_are_tokens)

    def transcript(self, run: Run, request: Request) -> Transcript:
        started, frontier = time.thread_time(), run.frontier
        scores, (best,), complete = self.endings(frontier, at_last_frame=run.at_last_frame and frontier.caught_up)
        if not complete:  # Unfinished words are no rivals.
            scores[0, :best] = scores[0, best + 1 :] = -math.inf
        if run.skips:
            scores[0] += run.skips.score
        ends, places = frontier.word_ends, run.skips.frames if run.skips else None
        found = traceback.trace(self._first_tracer, ends, scores, frontier.first + best)
        self._histories.raise_failure()
        later = (
            partial(traceback.trace, self._tracer, ends.copy(), scores, frontier.first + best) if self._waits else None
        )
        result = SearchResult(found, later, places, self._space.words, self._options, request)
        return result.transcript(_effort(run, run.seconds + time.thread_time() - started), complete=complete)


def _common_word_end(frontier: Frontier) -> int:
    """Return the latest one that every hypothesis comes from, or NO_WORD_END."""
    previous = frontier.word_ends["previous"]
    waiting = set(previous[frontier.first :].tolist())
    while len(waiting) > 1:
        waiting.remove(latest := max(waiting))
        waiting.add(previous.item(latest))
    return int(waiting.pop())


def _effort(run: Run, seconds: float) -> Effort:
    frames, hypotheses, word_ends, capped_frames, overflow_frames, censuses, nodes, histories, paths = run.tally.item()
    all_frames = run.skips.frames.item(frames) if run.skips else frames
    return Effort(
        frames=all_frames,
        skipped_frames=all_frames - frames,
        search_seconds=seconds,
        states_per_frame=hypotheses / max(frames, 1),
        nodes_per_frame=nodes / max(censuses, 1),
        histories_per_frame=histories / max(censuses, 1),
        word_ends_per_frame=word_ends / max(frames, 1),
        capped_frames=capped_frames,
        overflow_frames=overflow_frames,
        paths_extended=paths,
    )
