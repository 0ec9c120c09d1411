"""ARPA files, in their dialects and as they break."""

import gzip
import math
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given

from tests.base.files.support import read_as
from tests.support import SEEDS, SMALL_ARPA, SMALL_LEXICON, import_peer, require
from torchdecode import FileError, LanguageModel
from torchdecode.language.lm.arpa.read import read_arpa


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
        ("qARPA 2 256 256\n" + SMALL_ARPA, r"file: IRSTLM's quantised form"),
        (SMALL_LEXICON, r"file: not a language model"),
    ],
)
def test_broken_files_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(FileError, match=message):
        read_as("arpa", tmp_path, content)


@given(SEEDS)
def test_the_kernel_reads_numbers_as_python_does(scratch, seed):
    """A remark sends a line to the kernel's twin."""
    random = np.random.default_rng(seed)
    forms = ["{:.7g}", "{!r}", "{:e}", "{:.3E}", "{:.0f}", "{:.0f}.", "{:+f}", "{:.40f}", "-inf", "-.5", "-0", "-1e1"]
    numbers = (random.choice(forms).format(-float(10 ** random.uniform(-9, 2))) for _ in range(99))
    lines = [f"{next(numbers)} {a}\t{b}  {next(numbers)}" for a in "abcde" for b in "abcde"]
    head = "\\data\\\nngram 1=5\nngram 2=25\nngram 3=1\n\\1-grams:\n" + "".join(f"-1 {word}\n" for word in "abcde")
    plain, remarked = (
        read_as("arpa", scratch, f"{head}\\2-grams:\n{end.join(lines)}\n\\3-grams:\n-1 a a a\n\\end\\")
        for end in ("\n", " # remark\n")
    )
    assert all(ours == pytest.approx(twins, rel=2e-7) for ours, twins in zip(plain[1], remarked[1], strict=True))


@pytest.mark.parametrize("word", ["\u00a0", "\u3000", "\u2028", "\x85", "the\u200b", "\ufeffthe", "a\u2009b", "\x1c"])
def test_only_ascii_white_space_separates_fields(tmp_path, word):
    (path := tmp_path / "web.arpa").write_text(SMALL_ARPA.replace("day", word), encoding="utf-8")
    lm = read_arpa(path)
    _, state = lm.score(lm.start(), lm.word_ids["the"])
    *_, (expected, length, _), _ = import_peer("kenlm").Model(str(path)).full_scores(f"the {word}")
    assert (lm.score(state, lm.word_ids[word])[0], length) == (pytest.approx(math.log(10) * expected), 2)


def test_irstlms_intermediate_form_scores_as_it_does_once_compiled(tmp_path):
    require(shutil.which("irstlm"), "Debian's irstlm")
    random = np.random.default_rng(0)
    sentences = [" ".join(random.choice([*"abcdef"], 6)) for _ in range(60)]
    (tmp_path / "text").write_text("".join(f"<s> {sentence} </s>\n" for sentence in sentences[:40]))
    for command in ("build-lm -i text -o lm.ilm.gz -n 3 -k 1", "compile-lm lm.ilm.gz --text=yes lm.arpa"):
        subprocess.run(["irstlm", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    assert gzip.decompress((tmp_path / "lm.ilm.gz").read_bytes()).startswith(b"iARPA")
    ours, theirs = (LanguageModel.load(tmp_path / name).perplexity(sentences) for name in ("lm.ilm.gz", "lm.arpa"))
    assert ours.score == pytest.approx(theirs.score, rel=1e-4)
