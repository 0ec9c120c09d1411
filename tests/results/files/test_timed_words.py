"""What we write, as other programs read it."""

import dataclasses
import html
import importlib.util
import itertools
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given

from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, import_peer, require
from torchdecode import Transcript, Word, write_graph
from torchdecode.results.files.alignments import format_ctm, format_textgrid
from torchdecode.results.files.subtitles import cues_of, format_srt, format_vtt

ODD = ['"so"', "<b>bold</b>", "<unk>", "a&b", "-->", "{\\an8}", "naïve"]
ODD_WORDS = [Word(word=word, start=0.2 * n, end=0.2 * n + 0.2, confidence=0.5) for n, word in enumerate(ODD)]


def as_cues(words, duration=0.0):
    parts = {"acoustic_score": 0, "lm_score": 0, "penalty_score": 0, "complete": True, "stats": None}
    return cues_of(Transcript(text="", duration=duration, details=SimpleNamespace(words=words), **parts))


@pytest.fixture(scope="module")
def transcript(recognizer):
    return recognizer.transcribe(SAMPLE)[0]


def test_sclite_scores_our_ctm(transcript, tmp_path):
    require(shutil.which("sctk"), "sclite")
    (tmp_path / "hyp.ctm").write_text(format_ctm(transcript) + "\n")
    (tmp_path / "ref.stm").write_text(f"{SAMPLE.stem} 1 someone 0 4 {SAMPLE_TEXT.replace('big', 'bad')}\n")
    command = ["sctk", "sclite", "-r", "ref.stm", "stm", "-h", "hyp.ctm", "ctm", "-o", "pra", "stdout"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "(#C #S #D #I) 14 1 0 0" in report


def test_praat_reads_our_textgrid(transcript, tmp_path):
    praat = import_peer("parselmouth.praat")
    for words in (ODD_WORDS, transcript.words, ()):
        text = format_textgrid(dataclasses.replace(transcript, details=SimpleNamespace(words=words)))
        (path := tmp_path / "a.TextGrid").write_text(text, encoding="utf-8")
        grid = praat.call("Read from file", str(path))
        count = praat.call(grid, "Get number of intervals", 1)
        labels = [praat.call(grid, "Get label of interval", 1, number + 1) for number in range(count)]
        assert list(filter(None, labels)) == [word.word for word in words]
        assert praat.call(grid, "Get end time") == transcript.duration


def test_theanolm_reads_our_slf(transcript, tmp_path, monkeypatch):
    package = importlib.util.find_spec("theanolm")
    require(package, "TheanoLM (pip install --no-deps theanolm)")
    (folder,) = package.submodule_search_locations
    without_theano = {
        "theanolm": SimpleNamespace(__path__=[folder]),
        "theanolm.scoring": SimpleNamespace(__path__=[f"{folder}/scoring"], __spec__=None),
        "theanolm.backend": SimpleNamespace(InputError=ValueError, logprob_type=float),
    }
    for name, module in without_theano.items():
        monkeypatch.setitem(sys.modules, name, module)
    write_graph(transcript.graph, path := tmp_path / "a.slf")
    with path.open() as file:
        lattice = importlib.import_module("theanolm.scoring.slflattice").SLFLattice(file)
    theirs = [(link.start_node.id, link.end_node.id, link.word, link.ac_logprob) for link in lattice.links]
    words = [*transcript.graph.words, None]
    assert theirs == [
        (*arc[:2], words[arc[2]], pytest.approx(arc[3], abs=1e-5)) for arc in transcript.graph.arcs.tolist()
    ]
    assert [node.time for node in lattice.nodes] == transcript.graph.times.tolist()


@pytest.mark.parametrize(("kind", "formatted"), [("srt", format_srt), ("webvtt", format_vtt)])
def test_ffmpeg_shows_odd_words_as_text(tmp_path, kind, formatted):
    (path := tmp_path / "cues").write_text(formatted(as_cues(ODD_WORDS)), encoding="utf-8")
    with import_peer("av").open(path, format=kind) as container:
        shown = b" ".join(
            cue.ass.split(b",", 8)[-1] for packet in container.demux() for cue in packet.decode()
        ).decode()
    shown = re.sub(r"\u2060|(?<=\\\{)\{\}|\\(?=[{}])", "", shown).replace("\\N", " ")  # FFmpeg's own escapes.
    assert shown.replace("{{}", "{").split() == ODD


@given(SEEDS)
def test_cues_break_at_pauses_and_can_be_read(seed):
    random, words, time = np.random.default_rng(seed), [], 3590.0
    for _ in range(random.integers(1, 120)):
        time += random.choice([0, 0.1, 0.9], p=[0.85, 0.1, 0.05])
        text, start, time = (
            random.choice([*ODD[:4], "w" * random.integers(1, 16)]),
            time,
            time + random.uniform(0.1, 0.6),
        )
        words.append(Word(word=str(text), start=start, end=time, confidence=1))
    cues, remaining = list(import_peer("srt").parse(format_srt(as_cues(words)))), iter(words)
    for cue, other in zip(cues, import_peer("webvtt").from_string(format_vtt(as_cues(words))), strict=True):
        lines = cue.content.replace("\u2060", "").split("\n")
        own = list(itertools.islice(remaining, len(" ".join(lines).split())))
        assert " ".join(lines).split() == html.unescape(other.text).split() == [word.word for word in own]
        assert len(lines) <= 2 and max(map(len, lines)) <= 42
        assert cue.start.total_seconds() == pytest.approx(own[0].start, abs=1e-3)
        assert own[-1].end - 1e-3 <= cue.end.total_seconds() <= own[0].start + 7.001
        assert all(after.start - before.end < 0.5 for before, after in itertools.pairwise(own))
    assert next(remaining, None) is None
    assert all(before.end <= after.start for before, after in itertools.pairwise(cues))


def test_cues_break_at_the_sentences_of_a_model_that_punctuates():
    said = "Is Dr. Lee in? Yes. It rained, so we stayed at home for the whole of the long afternoon,"
    said += " and read our old books."
    words = [Word(word=word, start=n / 4, end=(n + 1) / 4, confidence=1) for n, word in enumerate(said.split())]
    cues = [" ".join(cue.split("\n")[2:]).strip() for cue in format_srt(as_cues(words)).split("\n\n")]
    assert cues[:2] == ["Is Dr. Lee in?", "Yes."] and cues[2].endswith("afternoon,") and " ".join(cues) == said


@pytest.mark.parametrize(("duration", "end"), [(9.0, 3.0), (2.5, 2.5), (2.0, 2.2)])
def test_the_last_cue_stays_while_the_recording_has_room(duration, end):
    assert as_cues([Word(word="no", start=2.0, end=2.2, confidence=1)], duration)[0].end == end
