import json
import shutil
from itertools import pairwise

import numpy as np
import pytest
from praatio.textgrid import openTextgrid

from tests.support import SAMPLE, SAMPLE_TEXT, run
from torchdecode import Aligner, ArgumentError, FileError, TorchdecodeWarning
from torchdecode.language.speak import read_text
from torchdecode.results.files.transcripts import read_texts

TYPED = '"Which was the BIG-news of the dáy — and how couldd I not have been?"'


@pytest.fixture(scope="module")
def aligner():
    return Aligner.load()


def edges(spans):
    return [edge for span in spans for edge in (span.start, span.end)]


def test_text_comes_back_as_typed_and_unknown_words_are_flagged(aligner):
    with pytest.warns(TorchdecodeWarning, match="not in the lexicon.*: couldd$"):
        typed = aligner.align(SAMPLE, TYPED)
    assert typed.text == TYPED
    assert [word.word for word in typed.words] == TYPED.replace("—", "").split()
    assert [word.word for word in typed.words if not word.known] == ["couldd"]
    plain = aligner.align(SAMPLE, SAMPLE_TEXT).words
    assert edges(typed.words[4:]) == pytest.approx(edges(plain[5:]), abs=0.06)
    assert [phone.phone for phone in typed.words[3].phones][:4] == ["B", "IH", "G", "N"]
    times = [0, *edges(phone for word in typed.words for phone in word.phones), typed.duration]
    assert all(earlier <= later for earlier, later in pairwise(times))


@pytest.mark.parametrize(
    ("token", "entry"),
    [("A.", "a"), ("a.m.,", "a.m."), ("'Em", "'em"), ("'Hello,'", "hello"), ("don\u2019t", "don't"), ("(Mr.)", "mr")],
)
def test_punctuation_is_set_aside_unless_the_word_owns_it(aligner, token, entry):
    own, (word,) = aligner._pronouncer.variants(entry), read_text(token, aligner._pronouncer)
    assert word.parts[0].variants[: len(own)] == own != ()  # Readings may follow.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")
@pytest.mark.parametrize(
    ("model", "tolerance", "share"),
    [
        ("en-us", 0.05, 0.95),
        ("en-us-neural", 0.05, 0.95),
        ("nvidia/parakeet-ctc-0.6b", 0.2, 0.9),  # Their frames are 80 ms, and a token may lie anywhere in its word.
        ("nvidia/parakeet-tdt-0.6b-v3", 0.2, 0.9),
    ],
)
def test_word_edges_match_the_montreal_forced_aligner(model, tolerance, share, corpora):
    aligner = Aligner.load(model)
    folder, expected = corpora / "aligned", {}
    for line in (folder / "words.ctm").read_text().splitlines():
        name, _, start, duration = line.split()[:4]
        expected.setdefault(name, []).extend([float(start), float(start) + float(duration)])
    errors = np.concatenate(
        [
            np.subtract(edges(aligner.align(folder / f"{name}.flac", text).words), expected[name])
            for name, text in read_texts(folder / "text").items()
        ]
    )
    within = np.mean(np.abs(errors) < tolerance + 1e-4)
    print(f"{len(expected)} recordings: {within:.1%} of {len(errors)} edges within {tolerance} s")
    assert within >= share


def test_audio_too_short_for_its_text_is_an_error(aligner):
    with pytest.raises(FileError, match=r"flac: 3\.\d+ s of audio is too short for its text of 150 words"):
        aligner.align(SAMPLE, f"{SAMPLE_TEXT} " * 10)
    with pytest.raises(ArgumentError, match="too short"):
        aligner.align(np.zeros(0), "a", sample_rate=16000)
    assert aligner.align(np.zeros(0), "...", sample_rate=16000).words == ()


def test_the_command_writes_every_format(small, tmp_path):
    sentence = '"Which was the big news of the day, and how could I not have beeen?"'
    (plain := tmp_path / "plain.txt").write_text(sentence.replace(", ", ",\n"))
    status, ctm, (warning,) = run("align", SAMPLE, "--text", plain, "--lexicon", small["lexicon"])
    assert (status, warning.endswith('beeen?"')) == (0, True)
    rows = [line.split() for line in ctm.splitlines()]
    assert [row[:2] + row[4:] for row in rows] == [[SAMPLE.stem, "1", word] for word in sentence.split()]

    (listed := tmp_path / "text").write_text(f"{SAMPLE.stem} {sentence}\n")
    flags = [SAMPLE, shutil.copy(SAMPLE, tmp_path / "unlisted.flac"), "--text", listed, "--lexicon", small["lexicon"]]
    status, _, messages = run("align", *flags, "-o", tmp_path / "out.jsonl")
    assert (status, messages[-2].endswith("has no text for it")) == (1, True)
    words = json.loads((tmp_path / "out.jsonl").read_text())["words"]
    assert [word["start"] for word in words] == [float(row[2]) for row in rows]
    assert [word["known"] for word in words] == [True] * 14 + [False]

    run("align", *flags, "--format", "textgrid", "-o", tmp_path / "grids")
    grid = openTextgrid(tmp_path / "grids" / f"{SAMPLE.stem}.TextGrid", includeEmptyIntervals=False)
    assert [tuple(entry) for entry in grid.getTier("words").entries] == [
        (w["start"], w["end"], w["word"]) for w in words
    ]
    assert [entry.label for entry in grid.getTier("unknown").entries] == ['beeen?"']
    phones = [line.split()[4] for line in run("align", *flags, "--phones")[1].splitlines()]
    assert phones == [entry.label for entry in grid.getTier("phones").entries]


def test_a_word_that_cannot_be_guessed_takes_the_speech_between_its_neighbours(aligner):
    with pytest.warns(TorchdecodeWarning, match="aligned by sound alone"):
        words = aligner.align(SAMPLE, SAMPLE_TEXT.replace("news", "\u03bd\u03ad\u03b1")).words
    assert edges(words[3:6]) == pytest.approx(edges(aligner.align(SAMPLE, SAMPLE_TEXT).words[3:6]), abs=0.08)
