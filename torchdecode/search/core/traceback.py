"""From a search's word ends to the segments of its good paths.

A word end knows only the best way into it. Going backwards from the last frame, this gives each one on a good path its
rivals too: the true ones if the search logged its merges, and otherwise estimates.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import Scratch
from torchdecode.base.kernels.jit import direct, kernel
from torchdecode.search.core.engine import NO_WORD_END, Merges
from torchdecode.search.core.estimated_rivals import add_estimated_rivals
from torchdecode.search.core.merges import MergeReader, add_true_rivals
from torchdecode.search.core.segments import SEGMENT, Sweep, Tracer, fill_ending, fill_own
from torchdecode.search.space.network import LOWEST_SCORE

TOTAL, LM_ENDING = range(2)  # The rows of `endings`: a hypothesis's score as a result, and the LM's for ending there.
_SPARE_SEGMENTS = 512  # So that a short recording's seldom need a second sweep.


_scratch = Scratch(lambda size: (np.empty(size), np.empty(size, SEGMENT)))


def trace(
    tracer: Tracer, word_ends: NDArray[np.void], endings: NDArray[np.float64], best: int, merges: Merges | None = None
) -> NDArray[np.void]:
    """Return the segments, last first. They last until the thread traces again.

    endings: (row, hypothesis) for the last word ends, with the rows TOTAL and LM_ENDING.
    best: the word end that the result goes back from.
    """
    size = len(word_ends) + _SPARE_SEGMENTS
    while True:
        sweep = Sweep(word_ends, *_scratch.of_size(size))
        if merges:
            count = _trace(tracer, sweep, endings, best, MergeReader.of(merges))
        else:
            count = _trace_directly(tracer, sweep, endings, best, None)
        if count < len(sweep.segments):
            return sweep.segments[:count]
        size = 2 * count


@kernel
def _trace(tracer: Tracer, sweep: Sweep, endings: NDArray[np.float64], best: int, reader: MergeReader | None) -> int:
    """Return the number of segments, which fill all the room if there may be more."""
    ends, to_end, segments = sweep
    first = len(ends) - endings.shape[1]  # The first of the last frame's hypotheses.
    floor = max(endings[TOTAL, best - first] - tracer.beam, LOWEST_SCORE)
    for end in range(len(ends)):
        to_end[end] = endings[TOTAL, end - first] - ends[end]["score"] if end >= first else -math.inf

    count = 0
    for end in range(len(ends) - 1, -1, -1):
        if count + 2 >= len(segments):
            return len(segments)
        slack = ends[end]["score"] + to_end[end] - floor  # How much worse a path through here may be.
        if not (slack >= 0 or end == best):
            continue
        if end >= first:
            fill_ending(tracer, ends, end, to_end[end], endings[LM_ENDING, end - first], segments[count])
            segments[count]["best"] = end == best
            count += 1

        own = segments[count]
        count += 1
        fill_own(tracer, ends, end, own)
        own["best"] = end == best
        previous = ends[end]["previous"]
        if end == best:
            best = previous
        if previous != NO_WORD_END:
            to_end[previous] = max(to_end[previous], ends[end]["score"] - ends[previous]["score"] + to_end[end])
        if not slack >= 0:
            continue
        if reader is None:
            count = add_estimated_rivals(tracer, sweep, own, slack, count)
        else:
            count = add_true_rivals(tracer, sweep, reader, count - 1, slack)

    for segment in segments[:count]:
        if -math.inf < segment["acoustic"] < -tracer.drop_cost:
            segment["acoustic"] %= -tracer.drop_cost
    return count


_trace_directly = direct(_trace)
