"""Audio as a Python program holds it."""

import io

import numpy as np
import pytest
import soundfile
import torch

from tests.support import SAMPLE, SAMPLE_TEXT
from torchdecode import ArgumentError, FileError

SAMPLES = soundfile.read(SAMPLE, dtype="float32")[0]


def test_bytes_and_open_files(recognizer):
    data = SAMPLE.read_bytes()
    (after_a_header := io.BytesIO(b"header" + data)).seek(6)
    with SAMPLE.open("rb") as file:
        assert [one.text for one in recognizer.transcribe(file)] == [SAMPLE_TEXT] and not file.closed
    assert [one.text for one in recognizer.transcribe(data)] == [SAMPLE_TEXT]
    assert [one.text for one in recognizer.transcribe([bytearray(data), after_a_header])] == [SAMPLE_TEXT] * 2


def test_channels_first_as_torchaudio_has_them(recognizer):
    stereo = torch.from_numpy(np.stack([0 * SAMPLES, SAMPLES]))
    heard = [recognizer.transcribe(stereo, sample_rate=16000, channel=channel) for channel in (None, 0, 1)]
    assert [one.text for (one,) in heard] == [SAMPLE_TEXT, "", SAMPLE_TEXT]


def test_what_cannot_be_audio_is_explained(recognizer):
    with pytest.raises(FileError, match="<bytes>: not audio"):
        recognizer.transcribe(SAMPLES.tobytes(), sample_rate=16000)
    with SAMPLE.open() as file, pytest.raises(ArgumentError, match="open as text"):
        recognizer.transcribe(file)
    with pytest.raises(ArgumentError, match=r"\(channel, sample\), got \(\d+, 2\)"):
        recognizer.transcribe(np.stack([SAMPLES, SAMPLES], axis=1), sample_rate=16000)
