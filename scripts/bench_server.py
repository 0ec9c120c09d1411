"""Run the server beside a job on the same recordings, and then under thousands of requests, some of them bad.

    python scripts/bench_server.py FOLDER [--model NAME] [--requests 5000]

The job and the server get one core, and the clients another. Neither is timed for its start, and the clock is the
wall's. Keep the machine otherwise idle. It needs Linux, for the cores and the memory.
"""

import argparse
import os
import re
import socket
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import openai
from bench_hmm import ONE_THREAD, TORCHDECODE

from torchdecode.audio.sources.find import find_audio

CLIENTS = 16
ROUNDS = 3
BAD: list[dict[str, Any]] = [{"file": b"not audio"}, {"response_format": "xml"}, {"keywords": ["a"] * 1001}]


@contextmanager
def started(*arguments: object) -> Iterator["subprocess.Popen[str]"]:
    command = [*TORCHDECODE, *map(str, arguments)]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | ONE_THREAD, **pipes) as process:
        os.sched_setaffinity(process.pid, {0})
        try:
            yield process
        finally:
            process.terminate()


def run_job(files: Sequence[Path], model: str) -> tuple[dict[str, str], float]:
    """Return its texts, and its seconds less those of a job with only the first recording."""
    seconds = []
    for own in (files[:1], files):
        begun = time.perf_counter()
        with started("transcribe", *own, "--model", model) as job:
            printed, _ = job.communicate()
        seconds.append(time.perf_counter() - begun)
    lines = (line.partition(" ") for line in printed.splitlines())
    return {name: text for name, _, text in lines}, seconds[1] - seconds[0]


class Clients:
    def __init__(self, port: int, texts: dict[str, str]) -> None:
        self._port = port
        self._texts = texts
        self._client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="none", max_retries=0)

    def good(self, file: Path) -> str:
        text = self._client.audio.transcriptions.create(model="any", file=file).text
        return "the command's words" if text == self._texts[file.stem] else "other words"

    def mixed(self, number: int, file: Path) -> str:
        """Every tenth is bad, or is abandoned during its upload or after it."""
        if number % 10:
            return self.good(file)
        if (kind := number // 10 % (len(BAD) + 2)) >= len(BAD):
            return self._abandon(file, sends_all=kind == len(BAD))
        options: dict[str, Any] = {"model": "any", "file": file} | BAD[kind]
        try:
            self._client.audio.transcriptions.create(**options)
        except openai.BadRequestError:
            return "refused"
        return "wrongly answered"

    def _abandon(self, file: Path, *, sends_all: bool) -> str:
        part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
        body = part + file.read_bytes() + b"\r\n--b--\r\n"
        head = "POST /v1/audio/transcriptions HTTP/1.1\r\nHost: x\r\nContent-Type: multipart/form-data; boundary=b\r\n"
        with socket.create_connection(("127.0.0.1", self._port)) as connection:
            connection.sendall(
                f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body[: None if sends_all else 1000]
            )
            time.sleep(0.05)
        return "abandoned"


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("--model", default="en-us-neural")
    parser.add_argument("--requests", type=int, default=0, help="of the mixed kind")
    arguments = parser.parse_args()
    files = find_audio(arguments.folder)
    run_job(files[:1], arguments.model)  # Fills the cache.
    os.sched_setaffinity(0, {1})

    with started("serve", "--model", arguments.model, "--port", 0) as server, ThreadPoolExecutor(1) as log:
        assert server.stdout
        ready = next(filter(None, (re.search(r":(\d+)/v1", line) for line in server.stdout)))
        log.submit(server.stdout.read)
        with ThreadPoolExecutor(CLIENTS) as pool:
            for _ in range(ROUNDS):
                texts, job_seconds = run_job(files, arguments.model)
                clients = Clients(int(ready[1]), texts)
                begun = time.perf_counter()
                outcomes = Counter(pool.map(clients.good, files[1:]))
                share = 100 * job_seconds / (time.perf_counter() - begun)
                print(f"{share:.0f}% of the job's throughput, with {dict(outcomes)}", flush=True)
            for first in range(0, arguments.requests, 1000):
                numbers = range(first, min(first + 1000, arguments.requests))
                outcomes = Counter(pool.map(clients.mixed, numbers, (files[one % len(files)] for one in numbers)))
                print(f"{numbers.stop}: {resident_megabytes(server.pid):.0f} MB, {dict(outcomes)}", flush=True)
        server.terminate()


if __name__ == "__main__":
    main()
