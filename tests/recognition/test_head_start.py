import subprocess
import sys

import pytest

from torchdecode.recognition import head_start


@pytest.fixture
def started(tmp_path, monkeypatch):
    """The commands of the helpers, which do nothing here."""
    commands = []
    popen = subprocess.Popen
    monkeypatch.setenv("TORCHDECODE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(head_start, "usable_cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: commands.append(command) or popen(["true"]))
    return commands


def test_a_helper_starts_once_for_each_kind_of_search(started):
    for search in ("beam", "beam", "envelope"):
        head_start.compile_aside("HMM", search)
    assert [command[-1] for command in started] == ["beam", "envelope"]


def test_none_starts_without_a_core_or_a_folder(started, tmp_path, monkeypatch):
    monkeypatch.setattr(head_start, "usable_cores", lambda: 1)
    head_start.compile_aside("HMM", "beam")
    monkeypatch.setattr(head_start, "usable_cores", lambda: 2)
    (tmp_path / "cache").touch()
    head_start.compile_aside("HMM", "beam")
    assert started == []


@pytest.mark.parametrize("topology", ["HMM", "CTC"])
def test_the_helper_runs(topology):
    subprocess.run([sys.executable, "-m", head_start._HELPER, topology, "beam"], check=True)
