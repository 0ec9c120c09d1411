import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.support import require, run
from torchdecode import ArgumentError, TorchdecodeWarning, word_errors


def test_counts_equal_sclite(tmp_path):
    require(shutil.which("sctk"), "Debian's sctk")
    random = np.random.default_rng(0)
    said = {f"s-{number}": [f"w{word}" for word in random.integers(500, size=20)] for number in range(30)}
    edits = [lambda word: [word.upper()], lambda word: ["other"], lambda word: [], lambda word: [word, "extra"]]
    heard = {
        name: [new for word in words for new in edits[random.choice(4, p=[0.85, 0.05, 0.05, 0.05])](word)]
        for name, words in said.items()
    }
    for name, texts in (("said", said), ("heard", heard)):
        (tmp_path / name).write_text("".join(f"{' '.join(words)} ({key})\n" for key, words in texts.items()))
    command = ["sctk", "sclite", "-r", "said", "trn", "-h", "heard", "trn", "-i", "rm", "-o", "rsum", "stdout"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    recordings, words, *_, errors, _ = map(int, re.findall(r"\d+", re.search(r"\| Sum .*", report)[0]))
    result = word_errors(*({key: " ".join(words) for key, words in texts.items()} for texts in (said, heard)))
    assert (result.recordings, result.words, result.errors) == (recordings, words, errors)


def test_case_and_the_encoding_of_accents_do_not_count():
    assert word_errors({"a": "CAF\u00c9"}, {"a": "cafe\u0301"}).errors == 0


def test_missing_and_extra_recordings_are_reported():
    with pytest.warns(TorchdecodeWarning) as caught:
        result = word_errors({"a": "x y", "b": "z z", "c": ""}, {"a": "x q", "c": "um", "d": "w"})
    assert (result.substitutions, result.deletions, result.insertions, result.wer) == (1, 2, 1, 100)
    assert [str(warning.message)[-10:] for warning in caught] == ["first is b", "first is d"]


@pytest.mark.parametrize(("reference", "message"), [({"a": ""}, "no words"), ({"b": "x"}, "no recording id in common")])
def test_nothing_to_compare_is_an_error(reference, message):
    with pytest.raises(ArgumentError, match=message):
        word_errors(reference, {"a": "x"})


@pytest.mark.parametrize(
    ("said", "heard", "errors"),
    [
        ("\u0130zmir Isparta", "izmir \u0131sparta", 0),
        ("s\u0131k", "sik", 1),
        ("STRASSE", "Stra\u00dfe", 0),
        ("Masse", "Ma\u00dfe", 1),
        ("\u039f\u0394\u039f\u03a3", "\u03bf\u03b4\u03bf\u03c3", 0),
    ],
)
def test_letter_case_in_other_languages(said, heard, errors):
    assert word_errors({"a": said}, {"a": heard}).errors == errors


def test_punctuation_can_be_ignored_and_characters_counted(tmp_path):
    said, heard = {"a": "'Well-known,' it\u2019s we'll."}, {"a": "well known it's well"}
    assert (word_errors(said, heard).errors, word_errors(said, heard, normalise=True).errors) == (4, 1)
    (tmp_path / "said").write_text("a \u4eca\u5929\u5929\u6c14\u3002\n", "utf-8")
    (tmp_path / "heard").write_text("a \u4eca\u5929 \u5929\u597d\n", "utf-8")
    output = run("score", tmp_path / "said", tmp_path / "heard", "--normalise", "--characters")[1]
    assert output.startswith("CER 25.00% (1 errors in 4 characters")
