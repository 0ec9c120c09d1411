import json
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import torchdecode
from tests.support import SAMPLE, run
from torchdecode.audio.pieces import cut_into_pieces
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.source import Source
from torchdecode.base import cores
from torchdecode.recognition.jobs.shares import gathered, shared_out
from torchdecode.recognition.jobs.tasks import Transcribe


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    """Sentences between pauses, and then in noise, where pieces overlap."""
    samples, rate = soundfile.read(SAMPLE)
    noisy = np.tile(samples, 9) + np.random.default_rng(0).normal(0, 0.03, 9 * len(samples))
    path = tmp_path_factory.mktemp("long") / "long.wav"
    soundfile.write(path, np.concatenate([*[samples] * 5, noisy, samples]), rate)
    pieces = cut_into_pieces([load_audio(path, None, rate)], rate)
    assert {piece.overlaps for piece in pieces} == {True, False}
    return path


def without_times(line):
    record = json.loads(line)
    del record["stats"]["search_seconds"]
    return record


def in_shares(task, source, count):
    work = task.load()
    shares = [source._replace(share=slice(first, None, count)) for first in reversed(range(count))]
    ((whole, outcome),) = gathered(task, [(share, *work([share])) for share in shares])
    assert whole == source
    return outcome, *work([source])


@pytest.mark.parametrize(("format", "nbest"), [("text", 3), ("ctm", 1), ("slf", 1)])
@pytest.mark.parametrize("is_long", [True, False])
def test_shares_make_the_result_of_one_worker(long, small, format, nbest, is_long):
    source = Source("a", str(long if is_long else SAMPLE))
    shared, alone = in_shares(Transcribe(format, small | {"nbest": nbest}), source, 3)
    assert "news" in alone.text
    assert shared == alone


def test_a_damaged_recording_fails_once(long, small, tmp_path):
    (path := tmp_path / "cut.wav").write_bytes(long.read_bytes()[:-1000])
    shared, alone = in_shares(Transcribe("text", small), Source("a", str(path)), 2)
    assert isinstance(shared, torchdecode.FileError)
    assert str(shared) == str(alone)


def test_only_more_than_a_workers_part_is_shared(long, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    one, short = Source("long", str(long)), Source("short", str(SAMPLE))
    assert [source.id for source in shared_out([one, short], 3)] == ["long"] * 3 + ["short"]
    for sources in ([one, one, one], [short], [one._replace(end=5.0)], [Source("a", str(pipe)), Source("b", "none")]):
        assert shared_out(sources, 3) == sources


def test_the_command_spreads_a_recording(long, small):
    command = ["transcribe", long, "--lexicon", small["lexicon"], "--lm", small["lm"], "--format", "jsonl"]
    (status, alone, _), (_, shared, _) = (run(*command, "--jobs", jobs) for jobs in (1, 2))
    assert status == 0
    assert without_times(shared) == without_times(alone)


def test_no_number_of_jobs_means_one_for_each_core(tmp_path, monkeypatch):
    def refuse(task, count):
        raise LookupError(count)

    monkeypatch.setattr("torchdecode.recognition.jobs.job.LocalWorkers", refuse)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(cores, "_QUOTA", tmp_path / "cpu.max")
    for quota, count in (("max 100000", 8), ("250000 100000", 3)):
        cores._QUOTA.write_text(quota)
        with pytest.raises(LookupError, match=f"^{count}$"):
            torchdecode.run_job(SAMPLE, tmp_path / "out.txt", jobs=0)


def test_a_job_starts_its_workers_without_the_slow_imports():
    script = "import sys, torchdecode.recognition.jobs.job; print({'numba', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
