"""Transcript files, in their dialects and as they break."""

import pytest

from tests.base.files.support import read_as
from torchdecode import FileError, TorchdecodeWarning
from torchdecode.results.files.transcripts import read_text_of


def test_one_recordings_text_may_have_an_id_or_not(tmp_path):
    (path := tmp_path / "text").write_text("hello  big world\n")
    assert read_text_of(path, "talk") == "hello  big world"
    with pytest.warns(TorchdecodeWarning, match="'hello' is read as the recording's id"):
        assert read_text_of(path, "hello") == "big world"
    path.write_text("\n")
    with pytest.raises(FileError, match="text: the file is empty"):
        read_text_of(path, "talk")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a b\na c\n", r"file:2: the id 'a' is used twice"),
        ('{"id": "a", "text": "b"}\n{"id": "c", "te', r"file:2: not a whole JSON object"),
        ('{"id": "a"}', r'file:1: expected an "id" and a "text"'),
    ],
)
def test_broken_files_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read_as("transcripts", tmp_path, content)
