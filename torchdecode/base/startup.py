"""Starting up quickly."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Importing torch and Numba makes a great many lasting objects, which the garbage collector need never scan."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    with collector_off():
        yield
        gc.freeze()


@contextmanager
def collector_off() -> Iterator[None]:
    """For work that makes millions of objects and no cycles, which the collector would scan again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
