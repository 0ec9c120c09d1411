import os
import pty
import re
import shutil
import time
from contextlib import suppress

import pytest

from tests.support import SAMPLE, SAMPLE_TEXT, run, start
from torchdecode.base.storage import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache folder that begins with the kernels of the other tests, to save compiling them again."""
    (own := tmp_path / "cache").mkdir()
    for file in cache.folder().glob("kernel-*.cache"):
        shutil.copy(file, own)
    monkeypatch.setenv("TORCHDECODE_CACHE", str(own))
    return own


def test_a_filled_cache_serves_every_usual_command(folder, small, tmp_path):
    lexicon = ["--lexicon", small["lexicon"]]
    language = [*lexicon, "--lm", small["lm"]]
    yesterday = time.time() - 24 * 3600
    for file in folder.iterdir():
        os.utime(file, (yesterday, yesterday))
    status, shown, messages = run("cache", "fill", *language)
    assert (status, messages, shown.splitlines()[0]) == (0, [], str(folder))
    for file in folder.iterdir():
        if file.stat().st_atime < yesterday + 1:  # Filling did not use it.
            file.unlink()
    filled = set(folder.glob("*.cache"))

    (text := tmp_path / "text.txt").write_text(SAMPLE_TEXT)
    (words := tmp_path / "words.txt").write_text("big news\n")
    for command in (
        ["transcribe", SAMPLE, *language, "--format", "jsonl", "--nbest", 3, "--hotwords", words],
        ["align", SAMPLE, *lexicon, "--text", text, "--loose"],
        ["spot", SAMPLE, *lexicon, "--keywords", words],
    ):
        assert "news" in run(*command)[1]
        assert set(folder.glob("*.cache")) == filled, command[0]


def test_clearing_leaves_other_files(folder):
    cache.save_entry(f"test-{cache.digest('content')}", {})
    (folder / "notes.cache").touch()
    assert ["1", "test", "0.0", "MB"] in [line.split() for line in run("cache", "show")[1].splitlines()]
    assert run("cache", "clear")[1].split()[-5:] == ["0", "in", "all", "0.0", "MB"]
    assert [file.name for file in folder.iterdir()] == ["notes.cache"]


def test_filling_a_folder_that_cannot_be_written_is_an_error(tmp_path, monkeypatch):
    (in_the_way := tmp_path / "file").touch()
    monkeypatch.setenv("TORCHDECODE_CACHE", str(in_the_way))
    status, _, (message,) = run("cache", "fill")
    assert status == 1
    assert message.startswith(f"error: {in_the_way}: it cannot be written to")


def test_a_terminal_gets_a_bar_in_place_of_the_notice(folder, small):
    terminal, device = pty.openpty()
    shown = b""
    with start("lm", "perplexity", small["lm"], small["lexicon"], stderr=device, env=os.environ | {"TERM": "xterm"}):
        os.close(device)
        with suppress(OSError):  # The command has closed its end.
            while data := os.read(terminal, 4096):
                shown += data
    os.close(terminal)
    assert "First use: reading small.arpa ━".encode() in re.sub(rb"\x1b\[[\d;]*m", b"", shown)
    assert b"whatever else" not in shown
