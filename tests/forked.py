"""Runs the command in a fork of a process that has already imported its slow dependencies."""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["torch", "numba", "typer"])


def run_forked(arguments, timeout, cwd=None, env=None):
    """Return the exit status, the output and the messages."""
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "output"), Path(folder, "messages")
        environment = dict(env or os.environ)
        process = _context.Process(target=_command, args=(arguments, environment, cwd or Path.cwd(), files))
        process.start()
        process.join(timeout)
        process.kill()
        return process.exitcode, *(file.read_text() for file in files)


def _command(arguments, environment, cwd, files):
    gc.freeze()  # The command need not scan what was imported here.
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for descriptor, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv[1:] = arguments
    runpy.run_module("torchdecode", run_name="__main__")
