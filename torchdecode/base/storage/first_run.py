"""Fills the cache ahead of its use, by doing each kind of work once on a moment of noise, through the public names.

`torchdecode cache fill` does all of it for a user's model. A first run starts this module as a second process, which
does it for a tiny network while the first builds the real one: kernels depend on neither the model nor the LM.
"""

import atexit
import gc
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torchdecode
from torchdecode.base.errors import collecting_warnings

_LARGE_LM_BYTES = 1 << 22  # Its network takes longer to build than another process takes to start.
_NOISE_SECONDS = 4  # Enough for a stream to settle.
_YOUNG_OBJECTS = 20_000  # Between two collections. At Python's 700, importing torch scans its objects again and again.

may_use_every_core = False  # For a large network's products: the process is the command, and its user set no limit.


def set_up_process() -> None:
    """For the processes that are ours alone: the command, its workers and the one that compiles."""
    global may_use_every_core
    may_use_every_core = "OMP_NUM_THREADS" not in os.environ and not multiprocessing.parent_process()
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # torch's work is many small steps, so more threads would only spin.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # Nothing needs collecting at the end.


@contextmanager
def collector_off() -> Iterator[None]:
    """For building a network: millions of objects and no cycles, also in a user's own process."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def compile_aside(topology: str, search: str, lm: Path) -> None:
    """Start the second process, once for each cache folder. Nothing depends on its success."""
    from torchdecode.base.storage import cache  # It brings in NumPy, which must wait for `set_up_process`.

    note = "note-" + cache.digest("compiled aside", topology, search, cache.source_digest("."))
    with suppress(OSError, ValueError):
        if cache.entry_path(note).exists() or lm.stat().st_size < _LARGE_LM_BYTES or getattr(sys, "frozen", False):
            return
        from joblib import cpu_count

        cache.save_entry(note, {})
        if cpu_count() == 1 or not cache.entry_path(note).exists():  # Then the kernels could not be stored either.
            return
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, topology, search],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)  # The last to be registered runs first.


def compile_search(topology: str, search: str) -> None:
    if topology == "HMM":
        recognizer = torchdecode.Recognizer.load(phones=True, lm="none", search=search)
        (transcript,) = recognizer.decoder.decode(_noise(1, 50, recognizer.model.units.columns))
        recognizer.transcribe(_noise(1000), sample_rate=recognizer.model.sample_rate)
    else:
        (transcript,) = torchdecode.Decoder.ctc(["<blank>", "|", "a"], search=search).decode(_noise(1, 50, 3))
    _ = transcript.words


def fill(*, lm: Any, searches: Sequence[str], isolated: bool, **model: Any) -> None:
    """Do what the first transcribe, listen, align and spot would. model: the keywords that every `load` has."""
    recognizer = torchdecode.Recognizer.load(**model, lm=lm)
    rate = recognizer.model.sample_rate
    noise = unsteady_noise(rate)
    with collecting_warnings():  # They would be about the noise.
        is_transducer = bool(recognizer.model.profile.own_searches)
        others = [one for one in searches if one not in ("beam", "greedy") and not is_transducer]
        for searching in (recognizer, *(torchdecode.Recognizer.load(**model, lm=lm, search=one) for one in others)):
            (transcript,) = searching.transcribe(noise, sample_rate=rate, nbest=1 if is_transducer else 2)
            _ = transcript.words, transcript.graph
        if is_transducer:
            return
        stream = recognizer.stream(rate)
        stream.feed(noise)
        stream.finish()

        word = recognizer.decoder.space.pronouncer.any_word()
        torchdecode.Aligner.load(**model).align(noise, word, sample_rate=rate)
        torchdecode.Spotter.load([word], **model).spot(noise, sample_rate=rate)
        if isolated and not recognizer.model.units.CAN_SPELL:
            hmm = {name: model[name] for name in ("model", "encoder", "lexicon")}
            torchdecode.IsolatedRecognizer.load(**hmm).transcribe(noise[:rate], sample_rate=rate)


def unsteady_noise(rate: int) -> Any:
    """Some models pass over what is steady."""
    noise = _noise(_NOISE_SECONDS * rate)
    noise[: rate // 2] /= 10
    return noise


def _noise(*shape: int) -> Any:
    import numpy as np

    return np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32)


if __name__ == "__main__":
    set_up_process()
    compile_search(*sys.argv[1:])
