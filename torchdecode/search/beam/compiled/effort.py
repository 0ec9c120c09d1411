"""Counts the work of a frame, for `Effort`."""

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.search.beam.compiled.buffers import Beam
from torchdecode.search.beam.compiled.composition import Composition
from torchdecode.search.core.engine import CENSUS_INTERVAL
from torchdecode.search.core.lm_kernels import GOLDEN_RATIO, Number

_FREE = np.uint32(2**32 - 1)


@step
def count_effort(graph: Composition, beam: Beam, survivors: Number, word_ends: Number, capped: bool) -> None:
    tally = beam.tally[0]
    if tally["frames"] % CENSUS_INTERVAL == 0:
        tally["censuses"] += 1
        nodes = beam.seen_nodes[: index(2) * survivors]
        histories = beam.seen_histories[: index(2) * survivors]
        nodes[:] = histories[:] = _FREE
        for token in beam.survivors[:survivors]:
            vertex = graph.vertices[token["vertex"]]
            tally["nodes"] += _add(nodes, vertex["node"])
            tally["histories"] += _add(histories, vertex["history"])
    tally["frames"] += 1
    tally["hypotheses"] += np.int64(survivors)
    tally["word_ends"] += np.int64(word_ends)
    tally["capped_frames"] += capped


@step
def _add(members: NDArray[np.uint32], key: Number) -> bool:
    """Add to a hash set, and return whether the key was new."""
    size = index(len(members))
    place = (index(key) * GOLDEN_RATIO >> index(32)) * size >> index(32)
    while members[place] != _FREE and members[place] != key:
        place = (place + index(1)) % size
    is_new = members[place] == _FREE
    members[place] = key
    return bool(is_new)
