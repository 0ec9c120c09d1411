"""Ctrl-C while libsndfile is calling back into Python, where an exception would be lost."""

import itertools
import signal

import numpy as np
import pytest
import soundfile

from torchdecode.audio import files
from torchdecode.audio.sound import QuietFile


@pytest.mark.parametrize("name", ["noise.wav", "noise.flac"])
def test_an_interrupt_in_any_read_reaches_the_caller(name, tmp_path, monkeypatch, interruptible):
    soundfile.write(path := tmp_path / name, np.random.default_rng(0).uniform(-0.5, 0.5, 32000), 16000)
    read, handler = QuietFile.read, signal.getsignal(signal.SIGINT)

    def count_reads(interrupted):
        calls = itertools.count()

        def interrupting(self, count):
            if next(calls) == interrupted:
                signal.raise_signal(signal.SIGINT)
            return read(self, count)

        monkeypatch.setattr(QuietFile, "read", interrupting)
        with path.open("rb") as file, files.open_sound(name, file) as sound:
            assert sum(map(len, sound.blocks(8000))) == 24000
        return next(calls)

    reads = count_reads(None)
    assert reads > 2
    for number in range(reads):
        with pytest.raises(KeyboardInterrupt):
            count_reads(number)
    assert signal.getsignal(signal.SIGINT) is handler
