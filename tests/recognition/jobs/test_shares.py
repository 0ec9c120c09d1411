import json
import os
import random
import subprocess
import sys
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
import soundfile

import torchdecode
from tests.support import SAMPLE, run
from torchdecode.audio.pieces import cut_into_pieces
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import PIECE_SECONDS
from torchdecode.recognition.jobs.shares import dispatch_sharing, gathered, shares_of, worth_sharing
from torchdecode.recognition.jobs.tasks import Cutting, Transcribe
from torchdecode.recognition.jobs.workers import Reply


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


def in_shares(task, source, size):
    work = task.load()
    shares = list(shares_of(source, Cutting(16000, PIECE_SECONDS), size))
    random.Random(0).shuffle(shares)
    ((whole, outcome),) = gathered(task, [(share, *work([share])) for share in shares])
    assert whole == source
    return outcome, *work([source])


@pytest.mark.parametrize(("format", "nbest"), [("text", 3), ("ctm", 1), ("slf", 1)])
@pytest.mark.parametrize("is_long", [True, False])
def test_shares_make_the_result_of_one_worker(long, small, format, nbest, is_long):
    source = Source("a", str(long if is_long else SAMPLE))
    shared, alone = in_shares(Transcribe(format=format, **small, nbest=nbest), source, 3)
    assert "news" in alone.text
    assert shared == alone


@pytest.mark.filterwarnings("ignore:.*some of its sound is damaged")
@pytest.mark.parametrize("suffix", ["wav", "flac"])  # The first is refused when it is opened, and the other at its end.
def test_a_damaged_recording_fails_once(long, small, tmp_path, suffix):
    soundfile.write(path := tmp_path / f"cut.{suffix}", *soundfile.read(long))
    path.write_bytes(path.read_bytes()[:-1000])
    shared, alone = in_shares(Transcribe(format="text", **small), Source("a", str(path)), 2)
    assert isinstance(shared, torchdecode.FileError)
    assert str(shared) == str(alone)


def test_only_more_than_a_workers_part_is_shared(long, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    one, short = Source("long", str(long)), Source("short", str(SAMPLE))
    assert worth_sharing([one, short], 3) == [one]
    for sources in ([one, one, one], [short], [one._replace(end=5.0)], [Source("a", str(pipe)), Source("b", "none")]):
        assert not worth_sharing(sources, 3)


@pytest.mark.slow
def test_the_command_spreads_a_recording(long, small):
    command = ["transcribe", SAMPLE, long, "--lexicon", small["lexicon"], "--lm", small["lm"], "--format", "jsonl"]
    (status, alone, _), (_, shared, _) = (run(*command, "--jobs", jobs) for jobs in (1, 2))
    assert status == 0
    assert [*map(without_times, shared.splitlines())] == [*map(without_times, alone.splitlines())]


class InThisProcess:
    """Stands for four workers."""

    death = BrokenProcessPool
    are_apart = True

    def __init__(self, task):
        self.work = task.load()
        self.groups = []

    def capacity(self):
        return 4

    def submit(self, sources):
        self.groups.append(sources)
        future = Future()
        future.set_result(Reply(list(self.work(sources)), []))
        return future


def test_several_long_recordings_are_dealt_out_at_the_models_rate(long, small, tmp_path):
    samples, rate = soundfile.read(long)
    soundfile.write(other := tmp_path / "other.wav", samples[rate:].repeat(2)[:-rate], 2 * rate)
    sources = [Source("short", str(SAMPLE)), Source("one", str(long)), Source("other", str(other), end=50.0)]
    workers = InThisProcess(task := Transcribe(format="ctm", **small))
    outcomes = dict(dispatch_sharing(task, workers, sources))
    assert {source.id for (source,) in workers.groups if source.share and source.share.pieces} == {"one", "other"}
    assert outcomes == dict(zip(sources, workers.work(sources), strict=True))


def test_long_audio_without_a_model_is_refused(long, tmp_path):
    (tokens := tmp_path / "tokens.txt").write_text("<blank>\n|\na\n")
    summary = torchdecode.run_job(long, tmp_path / "out.txt", tokens=tokens, jobs=2)
    assert "needs a model" in str(summary.failures["long"])


def test_no_number_of_jobs_means_one_for_each_core(tmp_path, monkeypatch):
    def refuse(task, count):
        raise LookupError(count)

    monkeypatch.setattr("torchdecode.recognition.jobs.job.LocalWorkers", refuse)
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    with pytest.raises(LookupError, match=r"^8$"):
        torchdecode.run_job(SAMPLE, tmp_path / "out.txt", jobs=0)


def test_a_job_starts_its_workers_without_the_slow_imports():
    script = "import sys, torchdecode.recognition.jobs.job; print({'numba', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_job_reads_the_shares_without_torch():
    script = "import sys, torchdecode.audio.pieces, torchdecode.audio.files; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
