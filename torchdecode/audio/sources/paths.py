"""Where a manifest's relative paths start from. Tools differ, so each place is tried."""

# Strings are several times as fast as Path here.
# ruff: noqa: PTH110, PTH111, PTH112, PTH118, PTH120

import filecmp
import functools
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torchdecode.base.errors import warn

WORKING_FOLDER = Path()


class Roots:
    """The first that has a file counts, or else the manifest's own folder."""

    def __init__(self, manifest: Path, roots: Sequence[Path]) -> None:
        distinct = {os.path.realpath(root): _as_prefix(root) for root in reversed(roots)}
        self._manifest = manifest
        self._roots = [root for root in dict.fromkeys(map(_as_prefix, roots)) if root in distinct.values()]
        self._has_warned = False
        self._roots_with = functools.lru_cache(maxsize=1024)(self._find_roots_with)

    def locate(self, path: str) -> str:
        found = self._first_reading(path)
        if ("\\" in path or path.startswith("~")) and not os.path.exists(found):
            return self._first_reading(os.path.expanduser(path.replace("\\", "/")))  # As on Windows, or in a shell.
        return found

    def _first_reading(self, path: str) -> str:
        if os.path.isabs(path):  # noqa: PTH117
            return path
        readings = [os.path.join(root, path) for root in self._roots_with(os.path.dirname(path))]
        if len(readings) > 1:  # Otherwise no file need be touched.
            readings = list(filter(os.path.isfile, readings))
            self._warn_if_they_differ(path, readings)
        return readings[0] if readings else os.path.join(_as_prefix(self._manifest.parent), path)

    def _find_roots_with(self, folder: str) -> list[str]:
        return [root for root in self._roots if os.path.isdir(os.path.join(root, folder) or ".")]

    def _warn_if_they_differ(self, path: str, readings: list[str]) -> None:
        for other in readings[1:]:
            with suppress(OSError):
                if not (self._has_warned or filecmp.cmp(readings[0], other)):
                    self._has_warned = True
                    both = f"{os.path.abspath(readings[0])} or {os.path.abspath(other)}"  # noqa: PTH100
                    message = f"{self._manifest}: {path} could be {both}, which differ; paths are taken as the first"
                    warn(message)


def _as_prefix(folder: Path) -> str:
    return "" if folder == WORKING_FOLDER else str(folder)
