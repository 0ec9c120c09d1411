"""Transcript files, in their dialects and as they break."""

import pytest

from tests.base.files.support import read_as
from torchdecode import FileError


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
