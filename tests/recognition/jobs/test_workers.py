"""Local workers, and a real Dask scheduler with its workers on loopback."""

import os
import subprocess
import sys
from concurrent.futures import Future
from contextlib import ExitStack, closing

import pytest

from tests.recognition.jobs.fatal import Fatal
from tests.recognition.jobs.support import make_scores, wait_until
from tests.support import ROOT, SAMPLE, SAMPLE_TEXT, import_peer, run, start
from torchdecode import TorchdecodeError
from torchdecode.audio.sources.source import Source
from torchdecode.recognition.jobs.cluster import ClusterWorkers
from torchdecode.recognition.jobs.job import Job
from torchdecode.recognition.jobs.tasks import Done, Task
from torchdecode.recognition.jobs.workers import Reply, dispatch


def run_fatal(folder, names, *workers):
    task, sources = Fatal(folder=str(folder)), [Source(name, name) for name in names]
    with closing(Job(task, sources, folder / "out.txt", [], overwrite=False)) as job:
        list(job.run(*workers))
    return (folder / "out.txt").read_text().split(), job.summary().failures, (folder / "loads").read_text().split()


def test_a_dead_workers_recording_is_done_by_another_and_a_deadly_one_fails_alone(tmp_path):
    written, failures, loads = run_fatal(tmp_path, [*"abc", "once", "always", *"defgh"], 2, None)
    assert written == [*"abc", "once", *"defgh"]
    assert "its worker died in each of 3 tries" in str(failures.pop("always")) and not failures
    assert len(loads) == len(set(loads)) <= 6


@pytest.mark.slow
def test_workers_print_in_order_and_pass_on_warnings_and_errors(tmp_path):
    scores, tokens, expected = make_scores(tmp_path, 40)
    (scores / "r0003x.npy").write_bytes(b"")
    status, output, (error, summary) = run("transcribe", scores, "--tokens", tokens, "--jobs", 2)
    assert (status, output) == (1, expected)
    assert "r0003x.npy: not a whole score matrix" in error and "40 of 41 recordings done, 1 failed" in summary
    (grammar := tmp_path / "phrases").write_text("SUSY WUV\n")
    assert (
        sum(
            "no match" in line
            for line in run("transcribe", scores, "--tokens", tokens, "--grammar", grammar, "--jobs", 2)[2]
        )
        == 40
    )
    assert run("transcribe", SAMPLE, "--model", "nowhere", "--jobs", 2) == (1, "", ["error: nowhere: no such folder"])


def test_local_workers_take_the_gpus_in_turn(monkeypatch):
    class Device(Task):
        def load(self):
            return self.device

    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    assert [Device(format="text", device="cuda").load_on(worker) for worker in (0, 1, 2, None)] == [
        "cuda:0",
        "cuda:1",
        "cuda:0",
        "cuda",
    ]


def test_the_tasks_in_flight_are_bounded():
    class Counting:
        death, submitted = RuntimeError, 0

        def capacity(self):
            return 3

        def submit(self, sources):
            self.submitted += 1
            (future := Future()).set_result(Reply([Done("", 0)], []))
            return future

    workers, sources = Counting(), [Source(str(number), "") for number in range(100)]
    assert max(workers.submitted - taken for taken, _ in enumerate(dispatch(workers, sources, 1))) == 3


@pytest.fixture
def cluster(tmp_path):
    """Yield a scheduler's address, and a function that adds a worker and returns its process."""
    distributed, file = import_peer("distributed"), tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    with ExitStack() as stack:

        def launch(kind, *flags):
            command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *common, *flags]
            variables = {"PYTHONPATH": str(ROOT), "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
            options = {"cwd": tmp_path, "env": os.environ | variables, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        def add_worker():
            count, process = len(client.nthreads()), launch("worker", "--no-nanny", "--nthreads", "2")
            client.wait_for_workers(count + 1, 60)
            return process

        scheduler = launch("scheduler", "--port", "0")
        client = stack.enter_context(distributed.Client(scheduler_file=file, timeout=60, set_as_default=False))
        yield client.scheduler.address, add_worker, scheduler


def test_a_cluster_loads_once_for_each_worker_and_outlives_one(cluster, tmp_path):
    address, add_worker, _ = cluster
    workers, names = [add_worker() for _ in range(2)], [*map(str, range(30)), "once", *map(str, range(30, 60))]
    written, failures, loads = run_fatal(tmp_path, names, 1, address)
    assert (written, failures) == (names, {})
    assert sorted(map(int, loads)) == sorted(worker.pid for worker in workers)


def test_on_a_cluster_a_deadly_recording_fails_alone(cluster, tmp_path):
    address, add_worker, _ = cluster
    workers, names = [add_worker() for _ in range(3)], [*map(str, range(20))]
    written, failures, _ = run_fatal(tmp_path, ["always", *names], 1, address)
    assert (written, list(failures)) == (names, ["always"])
    wait_until(lambda: sum(worker.poll() is not None for worker in workers) == 2)


def test_a_worker_with_another_version_is_refused_by_name(cluster, tmp_path, monkeypatch):
    address, add_worker, _ = cluster
    add_worker()
    monkeypatch.setattr("torchdecode.__version__", "99.0")
    with pytest.raises(
        TorchdecodeError, match=r"the worker tcp://127.0.0.1:\d+ has torchdecode \d.*, and this is 99.0"
    ):
        run_fatal(tmp_path, ["a"], 1, address)


def test_a_connection_that_breaks_while_a_result_comes_is_an_error(cluster, tmp_path, monkeypatch):
    address, add_worker, _ = cluster
    add_worker()

    async def broken(*_, **__):
        raise ConnectionResetError("the stream is closed")

    monkeypatch.setattr("distributed.Client._gather_remote", broken)
    workers = ClusterWorkers(Fatal(folder=str(tmp_path)), address)
    with closing(workers), pytest.raises(TorchdecodeError, match="lost the scheduler: the stream is closed"):
        workers.submit([Source("a", "a")]).result(60)


def test_a_workers_own_error_is_not_blamed_on_the_scheduler(cluster, tmp_path):
    address, add_worker, _ = cluster
    add_worker()
    workers = ClusterWorkers(Fatal(folder=str(tmp_path / "absent")), address)
    with closing(workers), pytest.raises(FileNotFoundError):
        workers.submit([Source("a", "a")]).result(60)


@pytest.mark.slow
def test_the_command_survives_a_killed_worker_and_resumes_after_losing_the_scheduler(recognizer, cluster, tmp_path):
    (address, add_worker, scheduler), output = cluster, tmp_path / "out.txt"
    (tmp_path / "job").mkdir()
    (tmp_path / "job" / "a.flac").symlink_to(SAMPLE)
    (tmp_path / "job" / "wav.scp").write_text("".join(f"r{number} a.flac\n" for number in range(150)))
    command, first, _ = ("transcribe", "wav.scp", "-o", output), add_worker(), add_worker()
    with start(*command, "--scheduler", address, cwd=tmp_path / "job") as process:
        for victim, results in ((first, 10), (scheduler, 50)):
            wait_until(lambda: output.exists() and output.read_text().count("\n") >= results)  # noqa: B023
            victim.kill()
        messages = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "error: lost the scheduler" in messages and "Traceback" not in messages
    assert run(*command, cwd=tmp_path / "job")[0] == 0
    assert output.read_text().splitlines() == [f"r{number} {SAMPLE_TEXT}" for number in range(150)]
