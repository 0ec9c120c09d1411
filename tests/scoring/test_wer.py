import contextlib
import json
import re
import shutil
import subprocess

import kaldialign
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import require, run
from torchdecode import ArgumentError, FileError, TorchdecodeWarning, word_errors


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
    recordings, words, _, *kinds, errors, _ = map(int, re.findall(r"\d+", re.search(r"\| Sum .*", report)[0]))
    result = word_errors(tmp_path / "said", tmp_path / "heard")
    assert (result.recordings, result.words, result.errors) == (recordings, words, errors)
    assert [result.substitutions, result.deletions, result.insertions] == kinds


def test_stm_against_ctm_equals_sclite_for_each_speaker(tmp_path):
    require(shutil.which("sctk"), "Debian's sctk")
    random, stm, ctm = np.random.default_rng(1), [], []
    for channel, speaker in (("1", "ann"), ("2", "bob")):
        for start in range(0, 100, 10):
            words = [f"w{word}" for word in random.integers(200, size=8)]
            text = "IGNORE_TIME_SEGMENT_IN_SCORING" if start == 30 else f"{{ x / {words[0]} }} {' '.join(words[1:])}"
            stm.append(f"call {channel} {speaker} {start} {start + 8} <o,f0> {text}\n")
            heard = [word if random.random() < 0.8 else "other" for word in [*words, "between"]]
            ctm += (
                f"call {channel} {start + n}.1 0.5 {word} 0.9\n"
                for n, word in enumerate(heard)
                if random.random() < 0.9 or not n
            )
    (said := tmp_path / "said.stm").write_text(";; a comment\n" + "".join(stm))
    (tmp_path / "heard").write_text("".join(ctm))
    command = ["sctk", "sclite", "-r", said.name, "stm", "-h", "heard", "ctm", "-o", "rsum", "stdout"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    speakers = word_errors(said, tmp_path / "heard").by_speaker()
    assert speakers.keys() == {"ann", "bob"}
    for name, own in speakers.items():
        _, words, _, *kinds = map(int, re.findall(r"\d+", re.search(rf"\| {name} .*", report)[0])[:6])
        assert [own.words, own.substitutions, own.deletions, own.insertions] == [words, *kinds]


@given(*[st.lists(st.sampled_from("abc"), min_size=1, max_size=60)] * 2)
def test_the_alignment_holds_both_texts_with_the_fewest_errors(said, heard):
    result = word_errors({"u": " ".join(said)}, {"u": " ".join(heard)})
    assert result.errors == kaldialign.edit_distance(said, heard)["total"]
    assert [[step[side] for step in result.steps if step[side]] for side in (0, 1)] == [said, heard]


@pytest.mark.parametrize(
    ("said", "heard", "errors"),
    [
        ("It's 10, um, Dr. Lee [noise].", "it is ten doctor lee", 0),
        ("in 1984 for $5.50", "in one thousand nine hundred and eighty-four for five fifty", 0),
        ("room one oh five, 21st floor", "Room 105, twenty-first floor", 0),
        ("He's gone; I can't analyse the colour", "he has gone i cannot analyze the color", 0),
        ("10 for four", "11 four for", 3),
    ],
)
def test_english_forgives_only_what_is_written_differently(said, heard, errors):
    assert word_errors({"u": said}, {"u": heard}, english=True).errors == errors
    assert word_errors({"u": heard}, {"u": said}, english=True).errors == errors


def test_tags_are_no_words_once_normalised():
    sides = {"u": "So [door slams] we <sil> went ++UM++"}, {"u": "so we went"}
    assert (word_errors(*sides).errors, word_errors(*sides, normalise=True).errors) == (4, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("said", "heard"),
    [
        ("the boat left early", "the goat left early"),
        ("Good boats\nthat left", "u1 good goats that left"),
        ("<s> a boat (uh) left early </s> (u1)", "u1 a goat left early"),
        ("u1 A ann 2.0 3.0 left early\nu1 A ann 0.0 2.0 <o> a boat", "u1 a goat left early"),
        ("u1 a boat left early", "u1 1 2.0 0.5 left\nu1 1 0.0 0.5 a\nu1 1 1.0 0.5 goat\nu1 1 3.0 0.5 early"),
        ("1\n00:00:01,000 --> 00:00:02,000\n<i>a boat</i>\nleft early", '{"id": "x", "text": "a goat left early"}'),
    ],
)
def test_formats_are_told_by_their_content(tmp_path, said, heard):
    for name, text in (("said", said), ("heard", heard)):
        (tmp_path / name).write_text(text)
    assert word_errors(tmp_path / "said", tmp_path / "heard").wer == 25


def test_a_first_word_that_could_be_an_id_gets_a_warning(tmp_path):
    (said := tmp_path / "said").write_text("boats left very early")
    (heard := tmp_path / "heard").write_text("boats left very late")
    with pytest.warns(TorchdecodeWarning, match="such as 'boats', is read as an id; if not, give --plain"):
        assert word_errors(said, heard).words == 3
    assert word_errors(said, heard, plain=True).words == 4
    (broken := tmp_path / "a.stm").write_text("u1 1 ann 0 1 fine\nu1 1 ann 2 words\n")
    with pytest.raises(FileError, match=r"a\.stm:2: expected a line of STM"):
        word_errors(broken, heard)


def test_the_command_explains_and_compares(tmp_path):
    names = [f"u{number}" for number in range(40)]
    files = {
        "said": ["the big news"] * 40,
        "first": ["the pig news"] * 20 + ["pig news too"] + ["the big news"] * 19,
        "second": ["the big news"] * 40,
        "speakers": ["ann"] * 10 + ["bob"] * 30,
    }
    for name, texts in files.items():
        (tmp_path / name).write_text("".join(f"{key} {text}\n" for key, text in zip(names, texts, strict=True)))
    command = "score", "said", "first", "second", "--speakers", "speakers"
    lines = run(*command, "--details", cwd=tmp_path)[1].splitlines()
    assert lines[0].startswith("u20: 100.00%") and lines[1].split()[-2:] == ["news", "***"]
    assert ["ann", "33.33", "30", "10", "0", "0"] in map(str.split, lines) and lines[-1].startswith(
        "The second is better"
    )
    result = json.loads(run(*command, "--format", "json", cwd=tmp_path)[1])
    assert (result["errors"], result["other"]["errors"], len(result["by_recording"])) == (23, 0, 40)
    assert result["confusions"][0].items() >= {("reference", "big"), ("hypothesis", "pig")}
    spread = 1.96 * np.std([100 / 3] * 20 + [100] + [0] * 19) / np.sqrt(40)
    interval = [result["difference"][end] - result["difference"]["wer"] for end in ("low", "high")]
    assert interval == pytest.approx([-spread, spread], abs=1)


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


@pytest.mark.parametrize("form", ["u1 {}\nu2 {}\n", "id,text\nu1,{}\nu2,{}\n"])
def test_files_may_come_through_pipes(form):
    with contextlib.ExitStack() as stack:

        def piped(*texts):
            printer = stack.enter_context(subprocess.Popen(["printf", form.format(*texts)], stdout=subprocess.PIPE))
            return f"/dev/fd/{printer.stdout.fileno()}"

        result = word_errors(piped("good day", "so long"), piped("good day", "so"), speakers=piped("ann", "bob"))
    assert {name: own.errors for name, own in result.by_speaker().items()} == {"ann": 0, "bob": 1}
