"""Finds arcs in a run that is sorted by state, as those of CTC networks are."""

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import step
from torchdecode.search.core.lm_kernels import Number


@step
def first_arc_to(arcs: NDArray[np.void], first: Number, end: Number, state: Number) -> Number:
    """Return the first arc whose state is not below this one."""
    count = end - first
    while count > index(1):
        half = count >> index(1)
        first += half * index(arcs[first + half - index(1)]["state"] < state)
        count -= half
    return first + index(count > index(0) and arcs[first]["state"] < state)
