"""The buffers that kernels fill. A kernel cannot allocate, so it returns and asks Python for room."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def with_room(buffer: NDArray[Any], needed: int) -> NDArray[Any]:
    """Return a contiguous buffer itself if it has `needed` items, and otherwise a copy with twice that many.

    The new items are zeros, which cost no memory until they are written.
    """
    if needed <= len(buffer):
        return buffer
    longer = np.zeros(2 * needed, buffer.dtype)
    longer.view(np.uint8)[: buffer.nbytes] = buffer.view(np.uint8)  # NumPy copies records field by field, slowly.
    return longer


def copied(records: NDArray[np.void]) -> NDArray[np.void]:
    """Copy a contiguous array as bytes, which is several times as fast."""
    return records.view(np.uint8).copy().view(records.dtype)


def record(kind: np.dtype[np.void], **fields: object) -> NDArray[np.void]:
    """Return one record, as an array without axes. The fields that are not named are zeros."""
    made = np.zeros((), kind)
    for name, value in fields.items():
        made[name] = value
    return made
