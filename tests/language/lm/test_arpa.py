"""ARPA files, in their dialects and as they break."""

import gzip

import pytest

from tests.base.files.support import read_as
from tests.support import SMALL_ARPA, SMALL_LEXICON
from torchdecode import FileError


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Made by a toolkit.\nIt begins at \\data\\\nngram 1=nr\n\\1-grams:\n" + text,
        lambda text: text.replace("\t</s>\n", "\t</s>\t0\n").replace("the day", "the day\t0.0"),
        lambda text: text.replace("ngram 2=3", "ngram 2 = 3\nngram 3=0").replace("\\end", "\\3-grams:\n\n\\end"),
        lambda text: text.replace("ngram 2=3", "ngram 2=3\nngram 3=0"),
        lambda text: text.replace("s>", "S>").replace("\\data", "\\DATA").replace("-grams", "-GRAMS"),
        lambda text: text.replace("the day", "the day # common") + "Anything may follow.\n",
    ],
    ids=["preamble", "explicit back-offs", "empty order", "absent order", "capitals", "remarks"],
)
def test_arpa_dialects(tmp_path, change):
    assert read_as("arpa", tmp_path, change(SMALL_ARPA)) == read_as("arpa", tmp_path, SMALL_ARPA)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SMALL_ARPA[: SMALL_ARPA.index("-0.5")], r"file:24: cut short in the 2-grams"),
        (SMALL_ARPA[:20], r"file:3: "),
        (gzip.compress(SMALL_ARPA.encode())[:-20], r"file:\d+: the gzip data is cut short"),
        (SMALL_ARPA.replace("1=16", "1=99999999999999"), r"promises 99999999999999 1-grams, but there are 16"),
        (SMALL_ARPA.replace("the day", "the night"), r"file:25: the word 'night' is not among the 1-grams"),
        (SMALL_ARPA.replace("the day", "<s> which"), r"file:25: this 2-gram is listed twice"),
        (SMALL_ARPA.replace("-0.5", "-0,5"), r"file:25: expected a log probability"),
        (SMALL_ARPA.replace("-0.5", "0.5"), r"file:25: 0.5 is not possible"),
        (SMALL_ARPA.replace("-0.5", "nan"), r"file:25: nan is not possible"),
        (SMALL_LEXICON, r"file: not a language model"),
    ],
)
def test_broken_files_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read_as("arpa", tmp_path, content)
