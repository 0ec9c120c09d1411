import re

import matplotlib.image
import pytest

from tests.support import SAMPLE, SAMPLE_TEXT, run
from torchdecode import ArgumentError, FileError


def test_the_picture_has_the_words_and_their_rivals_as_text(recognizer, tmp_path):
    (audio := tmp_path / "$\\odd$.flac").symlink_to(SAMPLE)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        recognizer.plot(audio, path := tmp_path / "a.svg")
    texts = re.findall(r">([^<>]+)</text>", path.read_text())
    assert [text for text in texts if text.isalpha()][1:16] == SAMPLE_TEXT.split()
    assert {"$\\odd$", "hypotheses"} < set(texts)
    assert len(set(texts) & set(recognizer.transcribe(SAMPLE)[0].graph.words)) > len(SAMPLE_TEXT.split())


def test_the_command_and_its_mistakes(recognizer, tmp_path):
    path = tmp_path / "a.png"
    assert run("plot", SAMPLE, "-o", path, "--start", 1, "--seconds", 1)[:2] == (0, "")
    assert matplotlib.image.imread(path).std() > 0.1
    with pytest.raises(FileError, match=r"must end in \.png"):
        recognizer.plot(SAMPLE, tmp_path / "a.flac")
    with pytest.raises(FileError, match="after the audio ends"):
        recognizer.plot(SAMPLE, path, start=9)
    with pytest.raises(ArgumentError, match="at most 60"):
        recognizer.plot(SAMPLE, path, seconds=600)
