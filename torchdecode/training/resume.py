"""Keeps the result of the last finished round beside the output, so that training goes on after being killed."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from torchdecode.base.errors import FileError, warn
from torchdecode.base.storage.arrays import (
    Arrays,
    damage_reported,
    map_arrays,
    pack_strings,
    store_arrays,
    unpack_strings,
)

Result = TypeVar("Result")

_KIND = "torchdecode unfinished training"
_VERSION = 1


class SavedRounds:
    """`key` must differ wherever the data or the settings do."""

    def __init__(self, output: Path, key: str) -> None:
        self._path = output.with_name(f"{output.name}.partial")
        self._key = key

    def load(self, unpack: Callable[[Arrays], Result]) -> tuple[int, Result] | None:
        """Return the number of rounds that are done, and their result."""
        if not self._path.exists():
            return None
        try:
            with damage_reported(self._path):
                arrays = map_arrays(self._path, _KIND, _VERSION)
                if unpack_strings(arrays["key"]) != [self._key]:
                    raise FileError(self._path, "it is from other data or settings")
                return int(arrays["rounds"][0]), unpack(arrays)
        except FileError as error:
            warn(f"{error}; training starts afresh")
            return None

    def save(self, rounds: int, result: Arrays) -> None:
        own: Arrays = {"key": pack_strings([self._key]), "rounds": np.array([rounds], np.int64)}
        store_arrays(self._path, {**own, **result}, _KIND, _VERSION)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
