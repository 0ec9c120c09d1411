"""Plain scripts against tables of ids, and subtitle files that get new times."""

import contextlib
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.speaking_model import RATE, Speaker
from tests.support import SAMPLE, SAMPLE_TEXT, run, start
from torchdecode import Aligner, FileError, TorchdecodeWarning
from torchdecode.base.files.text import TextFile
from torchdecode.results.files.cue_files import read_cue_file
from torchdecode.results.files.scripts import read_text_of
from torchdecode.results.files.subtitles import format_vtt
from torchdecode.results.retiming import retimed, script_of

pytestmark = pytest.mark.filterwarnings("error::torchdecode.TorchdecodeWarning")

SRT = """7
00:00:10,000 --> 00:00:11,000 X1:1 X2:2
{\\an8}<i>Good</i> <font color="red">day</font>,
friend.

8
00:00:11,050 --> 00:00:11,080
[music]

9
00:00:20,000 --> 00:00:21,000
R&D ends
"""
VTT = """WEBVTT title

STYLE
::cue { color: red }

NOTE not said

first
00:00:10.000 --> 00:00:11.000 align:start
<v Ann><i>Good</i> day,
friend.

00:00:11.050 --> 00:00:11.080
[music]

00:00:20.000 --> 00:00:21.000
R&amp;D ends
"""
LRC = "[ar:Someone]\n[00:10.00]Good day, friend.\n[00:11.05][music]\n[00:20.00]R&D ends"


def cue_file_at(path):
    return read_cue_file(TextFile(path))


def text_of(path, name):
    return read_text_of(TextFile(path), name, path.parent)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("hello  big world", "talk", None),
        ("Rather odd.\nBlack paper.\nWhite ink.", "Black", None),
        ("Alice was late.", "Alice", None),
        ("it was late\nalice ran\nthe end", "alice", None),
        ("1 In the beginning\nAnd so on.\nAnd on.", "1", None),
        ("u1 the first\nu2 the second", "u2", "the second"),
        ("id,text\nalice,hello\nbob,bye", "bob", "bye"),
    ],
)
def test_a_script_is_told_from_a_table(tmp_path, text, name, expected):
    (path := tmp_path / "text").write_text(text)
    assert text_of(path, name) == (expected or text)


def test_ids_that_could_be_words_get_a_warning_unless_they_all_name_recordings(tmp_path):
    (path := tmp_path / "text").write_text("alice hello\nbob bye\n")
    with pytest.warns(TorchdecodeWarning, match="'bob' is read as the recording's id.*other lines are left out"):
        assert text_of(path, "bob") == "bye"
    for name in ("alice.wav", "bob.mp3"):
        (tmp_path / name).touch()
    assert text_of(path, "bob") == "bye"
    path.write_text("\n")
    with pytest.raises(FileError, match="text: the file is empty"):
        text_of(path, "talk")


@pytest.mark.parametrize("content", [SRT, VTT, LRC])
def test_a_file_gets_new_times_and_keeps_all_else(tmp_path, monkeypatch, content):
    (path := tmp_path / "script").write_text(content)
    file, speaker = cue_file_at(path), Speaker()
    samples, starts = speaker.say(["good", "day", "friend", "r", "and", "d", "ends"])
    cues = retimed(file.cues, speaker.aligner(monkeypatch).align(samples, script_of(file.cues), sample_rate=RATE))
    path.write_text(written := file.retimed(cues))
    first, unsaid, last = cue_file_at(path).cues
    assert (first.start, last.start) == pytest.approx((starts[0], starts[3]))
    assert first.start < unsaid.start < unsaid.end <= last.start
    without_digits = str.maketrans("", "", "0123456789")
    assert written.translate(without_digits).strip() == content.translate(without_digits).strip()
    assert "R&amp;D ends" in format_vtt(cues) and ("<i>Good</i> day,\nfriend." in format_vtt(cues)) == (content != LRC)


def test_the_command_keeps_the_cues_of_subtitles(tmp_path, small):
    cues = "<i>Which was the big</i>", "news of the day. And how could I not have been?"
    blocks = (f"{n}\n00:01:0{n},000 --> 00:01:0{n},900\n{cue}\n" for n, cue in enumerate(cues, 1))
    (late := tmp_path / "late.srt").write_text("\n".join(blocks))
    status, output, _ = run("align", SAMPLE, "--text", late, "--lexicon", small["lexicon"], "--format", "srt")
    assert status == 0 and output.splitlines()[2::4] == list(cues) and output.splitlines()[5].startswith("00:00:00,7")
    aligner = Aligner.load(lexicon=small["lexicon"])
    assert aligner.retime(SAMPLE, late) == output
    with pytest.raises(FileError, match="expected SRT, WebVTT or LRC"):
        aligner.retime(SAMPLE, small["lexicon"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("junk\n" + SRT, r":1: expected an SRT cue"),
        (SRT.replace("00:00:20,000", "0:20"), "1 of its 3 cues cannot be read"),
        (VTT.replace("00:00:20.000", "00:00:20,000"), "1 of its 3 cues cannot be read"),
        (LRC + "\n[61:00.00]late", r":5: expected a time below an hour"),
    ],
)
def test_a_cue_that_cannot_be_read_is_an_error(tmp_path, content, message):
    (path := tmp_path / "script").write_text(content)
    with pytest.raises(FileError, match=message):
        cue_file_at(path)


@given(st.sampled_from([SRT, VTT, LRC]), st.integers(0, 200), st.integers(0, 5), st.text("09:.,->[]<\n x", max_size=6))
def test_a_damaged_file_is_read_or_refused(scratch, content, place, cut, added):
    (path := scratch / "script").write_text(content[:place] + added + content[place + cut :])
    with contextlib.suppress(FileError):
        if file := cue_file_at(path):
            assert file.retimed(file.cues).count("-->") == len(file.cues) * (file.format != "lrc") or "-->" in added


def test_a_script_may_come_through_a_pipe(small):
    with start(
        "align", SAMPLE, "--text", "/dev/stdin", "--lexicon", small["lexicon"], stdin=subprocess.PIPE
    ) as process:
        output, _ = process.communicate(SAMPLE_TEXT)
    assert [line.split()[-1] for line in output.splitlines()] == SAMPLE_TEXT.split()
