"""Reading binary files whose headers cannot be trusted."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torchdecode.base.errors import FileError, file_errors

NATS_PER_STEP = math.log(1.0001)  # Sphinx keeps logarithms in base 1.0001.


class BinaryReader:
    """A cursor that checks every size against what the file holds, before any memory is taken for it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.offset = 0
        self.big_endian = False
        with file_errors(path):
            self.data = path.read_bytes()

    @property
    def remaining(self) -> int:
        return len(self.data) - self.offset

    def require(self, condition: bool | np.bool_, cause: str) -> None:
        if not condition:
            raise FileError(self.path, cause)

    def array(self, dtype: DTypeLike, count: int, what: str) -> NDArray[Any]:
        """Return the next `count` items as a read-only view. `what` names them in errors."""
        kind = np.dtype(dtype).newbyteorder(">" if self.big_endian else "<")
        size = count * kind.itemsize
        cause = f"cut short or damaged: {size} bytes are claimed for the {what}, and {self.remaining} remain"
        self.require(0 <= size <= self.remaining, cause)
        self.offset += size
        return np.frombuffer(self.data, kind, count, self.offset - size)

    def integers(self, count: int, what: str) -> list[int]:
        return [int(value) for value in self.array(np.int32, count, what)]

    def integer(self, what: str) -> int:
        return int(self.array(np.int32, 1, what)[0])

    def bytes(self, count: int, what: str) -> bytes:
        return self.array(np.uint8, count, what).tobytes()
