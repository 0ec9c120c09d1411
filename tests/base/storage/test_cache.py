import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import SAMPLE, SAMPLE_TEXT, start
from torchdecode.base import progress
from torchdecode.base.storage import arrays, cache

NAME = f"test-{cache.digest('content')}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDECODE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fetch(builds):
    def build():
        builds.append(None)
        time.sleep(0.1)
        return {"numbers": np.arange(1000)}

    np.testing.assert_array_equal(cache.cached(NAME, "counting", build)["numbers"], np.arange(1000))


def test_an_entry_is_built_once_even_by_rivals(folder):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fetch, [builds := []] * 6))
    assert len(builds) == 1


def test_a_run_of_first_uses_gets_one_notice(folder, caplog, monkeypatch):
    monkeypatch.setattr(progress, "during_first_use", progress._Notices().during)
    for activity in ("counting", "adding", "counting"):
        cache.cached(f"test-{cache.digest(activity)}", activity, dict)
    monkeypatch.setattr(progress, "_SAME_RUN_SECONDS", -1)
    cache.cached(NAME, "waiting", dict)
    assert [message.partition(",")[0] for message in caplog.messages] == ["First use: counting", "First use: waiting"]


@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:-8], lambda data: data[:-1] + b"?"])
def test_a_damaged_entry_is_rebuilt(folder, spoil):
    fetch(builds := [])
    path = cache.entry_path(NAME)
    path.write_bytes(spoil(path.read_bytes()))
    fetch(builds)
    fetch(builds)
    assert len(builds) == 2


def test_work_goes_on_where_the_folder_cannot_be_written(folder, caplog):
    folder.write_text("A file in the way stops even root.")
    fetch(builds := [])
    fetch(builds)
    assert len(builds) == 2
    assert sum("set TORCHDECODE_CACHE" in message for message in caplog.messages) == 1


def test_only_our_own_unused_entries_are_removed(folder):
    folder.mkdir()
    old, foreign = cache.entry_path(f"old-{cache.digest('old')}"), folder / "notes.cache"
    for path in (old, foreign):
        path.touch()
        os.utime(path, (0, 0))
    fetch([])
    assert (old.exists(), foreign.exists()) == (False, True)


def test_unused_entries_are_looked_for_once_a_day(folder, monkeypatch):
    def save_at(seconds):
        monkeypatch.setattr("time.time", lambda: seconds)
        cache.save_entry("new", {})

    save_at(1e9)
    (old := cache.entry_path(f"old-{cache.digest('old')}")).touch()
    os.utime(old, (0, 0))
    save_at(1e9 + 60)
    assert old.exists()
    save_at(1e9 + 24 * 3600)
    assert not old.exists()


@pytest.mark.slow
def test_two_first_runs_at_once_then_damage_to_every_entry(folder, small):
    def transcribe(copies):
        processes = [
            start("transcribe", SAMPLE, "--lexicon", small["lexicon"], "--lm", small["lm"]) for _ in range(copies)
        ]
        outputs, messages = zip(*(process.communicate(timeout=300) for process in processes), strict=True)
        assert set(outputs) == {f"{SAMPLE.stem} {SAMPLE_TEXT}\n"}
        return "".join(messages)

    assert transcribe(2).count("First use") == 2
    assert transcribe(1) == ""
    entries = {path: path.read_bytes() for path in folder.glob("*.cache")}
    for path, data in entries.items():
        path.write_bytes(data[:-100] + bytes(255 - byte for byte in data[-100:]))
    spoilt = {path: path.read_bytes() for path in entries}
    transcribe(1)
    assert [path for path in entries if path.read_bytes() == spoilt[path]] == []


def test_a_key_for_code_that_is_gone_is_refused():
    assert cache.source_digest("audio") != cache.source_digest("audio", "cli")
    with pytest.raises(FileNotFoundError, match=r"no source code in .*moved_away"):
        cache.source_digest("audio", "moved_away")


def test_large_files_are_read_once_until_they_change(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_LARGE_BYTES", 5000)
    (path := tmp_path / "large").write_bytes(bytes(5000))
    reads = []

    def read():
        return cache.read_once(path, "count", lambda _: reads.append(None) or str(len(reads)))

    assert [read(), read()] == ["1", "2"]  # It is so new that it could still change unseen.
    monkeypatch.setattr(cache, "_TICK_SECONDS", -1)
    assert [read(), read()] == ["3", "3"]
    time.sleep(0.02)
    path.write_bytes(b"?" * 5000)
    assert [read(), read()] == ["4", "4"]


def test_a_large_entry_is_checked_only_if_it_has_been_written_to(folder, monkeypatch):
    monkeypatch.setattr(cache, "_LARGE_BYTES", 5000)
    fetch(builds := [])
    checked = []
    checksum = arrays._checksum
    monkeypatch.setattr(arrays, "_checksum", lambda own: checked.extend(own) or checksum(own))
    fetch(builds)
    assert (len(builds), checked) == (1, [])
    path = cache.entry_path(NAME)
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    fetch(builds)
    assert len(builds) == 2
