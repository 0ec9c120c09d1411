"""Lexicons, in their dialects and as they break."""

import numpy as np
import pytest

from tests.base.files.support import PHONES, read_as
from torchdecode import Decoder, FileError, TorchdecodeWarning


@pytest.mark.parametrize(
    "text",
    [
        ";;; CMUdict\nthe  DH AH0\nthe(1)  DH IY1 # stressed\n",
        "## Sphinx\nthe DH AH\nthe(2) DH IY\n",
        "the DH_B AH0_E\nthe DH_B IY1_E\n",
        "the\t1.0\tdh ah\nthe\t1\tdh iy\n",
    ],
)
def test_lexicon_dialects(tmp_path, text):
    spelled = [
        (word, [PHONES[phone] for phone in phones], score) for word, phones, score in read_as("lexicon", tmp_path, text)
    ]
    assert spelled == [("the", ["DH", "AH"], 0), ("the", ["DH", "IY"], 0)]


def test_a_few_words_with_foreign_phones_are_counted_at_every_use(tmp_path):
    (path := tmp_path / "words.dic").write_text("go G OW\nabout AX B AW T\nstop S T AA P\n")
    for _ in range(2):
        with pytest.warns(TorchdecodeWarning, match="1 of its 3 entries cannot be used; in line 2, 'about' has"):
            lexicon = Decoder.hmm(lexicon=path, grammar=["go", "stop"]).space.pronouncer.lexicon
        assert sorted(entry.word for entry in lexicon) == ["go", "stop"]


def test_lexicon_oddities(tmp_path):
    entries = read_as("lexicon", tmp_path, "#HASH HH AE\n;SEMI N IY\n(PAREN B EY\n<unk> SPN\n2 0.25 T UW\n")
    assert [entry.word for entry in entries] == ["#HASH", ";SEMI", "(PAREN", "<unk>", "2"]
    assert entries[-1].score == pytest.approx(np.log(0.25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a AH\nb B QQ\n", r"file:2: 'b' has the phone 'QQ'"),
        ("a AH\n\nb\n", r"file:3: the word 'b' has no phones"),
        ("a 1.5 AH\n", r"file:1: the probability of 'a' is 1.5"),
        (";;; nothing\n", r"file: the lexicon is empty"),
        (b"\0\0\0\0binary", r"file:1: not text in a known encoding"),
        ("a AH\nb B\0\n", r"file:2: not a text file"),
    ],
)
def test_broken_files_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read_as("lexicon", tmp_path, content)
