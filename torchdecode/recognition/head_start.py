"""On a first run, a second process compiles the search's kernels while this one builds its network.

Kernels do not depend on the model or the LM, so a tiny search compiles the same ones. They arrive through the cache.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress

from torchdecode.base.cores import usable_cores
from torchdecode.base.storage import cache

_HELPER = "torchdecode.recognition.tiny_search"


def compile_aside(topology: str, search: str) -> None:
    """Start that process, once for each cache folder, if it has a core to run on. Nothing depends on its success."""
    name = "note-" + cache.digest("compiled aside", topology, search, cache.source_digest("."))
    if cache.entry_path(name).exists() or usable_cores() == 1 or getattr(sys, "frozen", False):
        return
    cache.save_entry(name, {})
    if not cache.entry_path(name).exists():  # Nor could the kernels be stored.
        return
    with suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", _HELPER, topology, search],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # The last to be registered runs first.
