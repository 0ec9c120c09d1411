import gc
import importlib
import os
import shutil
import subprocess
import sys
import time

import pytest

from tests.support import ROOT, SAMPLE, run
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.base.kernels.sources import sources_key
from torchdecode.base.storage import cache, first_run
from torchdecode.base.storage.atomic import replacing
from torchdecode.base.storage.first_run import collector_off

LARGE_LM = locate(DEFAULT, "lm")


@pytest.fixture
def started(tmp_path, monkeypatch):
    """The commands of the helpers, which do nothing here."""
    commands = []
    popen = subprocess.Popen
    monkeypatch.setenv("TORCHDECODE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: commands.append(command) or popen(["true"]))
    return commands


def test_a_helper_starts_once_for_each_kind_of_search(started):
    for search in ("beam", "beam", "envelope"):
        first_run.compile_aside("HMM", search, LARGE_LM)
    assert [command[-1] for command in started] == ["beam", "envelope"]


def test_none_starts_without_a_core_a_folder_or_a_large_lm(started, small, tmp_path, monkeypatch):
    first_run.compile_aside("HMM", "beam", small["lm"])
    (tmp_path / "cache").touch()
    first_run.compile_aside("HMM", "beam", LARGE_LM)
    (tmp_path / "cache").unlink()
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    first_run.compile_aside("HMM", "beam", LARGE_LM)
    assert started == []


def kernels_used_by(work):
    """Reading an entry marks it as used."""
    yesterday = time.time() - 24 * 3600
    for file in cache.folder().glob("kernel-*.cache"):
        os.utime(file, (yesterday, yesterday))
    work()
    return {file.name for file in cache.folder().glob("kernel-*.cache") if file.stat().st_atime > yesterday + 1}


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["HMM", "CTC"])
def test_the_helper_compiles_just_what_is_then_used(small, tmp_path, monkeypatch, topology):
    (tokens := tmp_path / "tokens.txt").write_text("\n".join(["<blank>", "|", *"abcdefghijklmnopqrstuvwxyz"]))
    (scores := tmp_path / "scores.txt").write_text("a [\n" + ("-3.3 " * 28 + "\n") * 9 + "]\n")
    given = {
        "HMM": [SAMPLE, "--lexicon", small["lexicon"]],
        "CTC": [scores.rename(tmp_path / "a.ark"), "--tokens", tokens],
    }
    command = ["transcribe", *given[topology], "--lm", small["lm"], "--format", "jsonl"]
    assert run(*command)[0] == 0  # Builds the network, which is the first process's own part.
    shutil.copytree(
        cache.folder(), tmp_path / "cache", ignore=lambda _, names: [one for one in names if too_large(one)]
    )
    monkeypatch.setenv("TORCHDECODE_CACHE", str(tmp_path / "cache"))
    helper = [sys.executable, "-m", first_run.__name__, topology, "beam"]
    used = kernels_used_by(lambda: run(*command))
    assert used and kernels_used_by(lambda: subprocess.run(helper, check=True)) == used


def too_large(name):
    path = cache.folder() / name
    return not (path.suffix == ".cache" and path.exists() and path.stat().st_size < 10e6)


@pytest.mark.parametrize(
    ("edited", "line", "changes"),
    [
        ("cli/jobs.py", "# A remark.", False),
        ("search/options.py", "# A remark.", False),
        ("acoustic/hmm/selection.py", "# Another kernel.", False),
        ("search/core/traceback.py", "# Its own file.", True),
        ("search/core/lm_kernels.py", "# A step that it inlines.", True),
        ("search/core/engine.py", "NO_WORD_END = -2", True),
    ],
)
def test_a_kernel_is_compiled_again_only_if_its_own_sources_change(tmp_path, edited, line, changes):
    shutil.copytree(ROOT / "torchdecode", tmp_path / "torchdecode", ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / "torchdecode" / edited).open("a") as file:
        print(line, file=file)
    name = "torchdecode.search.core.traceback"
    script = f"import {name}; from torchdecode.base.kernels.sources import sources_key; print(sources_key({name!r}))"
    importlib.import_module(name)
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert (printed.strip() != sources_key(name)) == changes


def test_clearing_removes_what_a_killed_writer_left(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDECODE_CACHE", str(tmp_path))
    writing = replacing(cache.entry_path("any"))
    writing.__enter__().touch()
    assert run("cache", "clear")[0] == 0 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_left_as_it_was_found_even_after_an_error(was_on):
    (gc.enable if was_on else gc.disable)()
    seen = []

    def fail():
        with collector_off():
            seen.append(gc.isenabled())
            raise KeyError

    try:
        with pytest.raises(KeyError):
            fail()
        assert [*seen, gc.isenabled()] == [False, was_on]
    finally:
        gc.enable()
