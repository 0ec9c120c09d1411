"""Where the kernels cannot be trusted, there is one warning and the right result."""

import importlib.metadata
import subprocess
import sys

import pytest
import torch

from tests.gpu.support import CUDA, NEEDS_CUDA, NO_FALLBACK
from tests.problems import Problem
from tests.search.beam.test_beam import PRUNING, random_scores
from torchdecode import TorchdecodeWarning
from torchdecode.acoustic.features.noise import remove_noise
from torchdecode.base.kernels.gpu import uses_triton

pytestmark = [*NEEDS_CUDA, pytest.mark.usefixtures("fresh_triton")]


def assert_falls_back(cause):
    problem, scores = Problem.random(8, words=6), torch.from_numpy(random_scores(0, 12))[None]
    (expected,) = problem.decoder("compiled", **PRUNING).decode(scores)
    with pytest.warns(TorchdecodeWarning, match=cause) as caught:
        for engine in ("auto", "tensor"):
            (found,) = problem.decoder(engine, **PRUNING).decode(scores.to(CUDA))
            assert (found.text, found.score) == (expected.text, pytest.approx(expected.score, abs=1e-3))
        remove_noise(torch.ones(1, 3, 25, device=CUDA))
    assert len(caught) == 1


@NO_FALLBACK
def test_tritons_package_may_have_another_name(monkeypatch):
    def absent(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata.Distribution, "from_name", absent)
    monkeypatch.setattr("triton.__version__", "3.10.0+git1a2b3c")
    assert uses_triton(CUDA)


def test_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_falls_back("Triton is not installed")


def test_with_an_old_triton(monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    assert_falls_back("Triton 3.2.0 is older than 3.3, which comes with torch 2.7")


def test_when_the_launcher_cannot_be_built(monkeypatch, tmp_path):
    def fail(*_, **__):
        raise subprocess.CalledProcessError(1, ["gcc", "launcher.c"])

    monkeypatch.setattr("triton.runtime.jit.JITFunction.run", fail)
    monkeypatch.setattr("sysconfig.get_path", lambda _: tmp_path)
    assert_falls_back("gcc.*Python.h is missing")


def test_when_a_kernel_is_wrong(monkeypatch):
    def ignore_the_look_ahead_and_add_one(links, window, lengths):
        return window.scores.add_(1)

    monkeypatch.setattr(
        "torchdecode.search.beam.tensor.cuda.look_ahead.pruning_scores", ignore_the_look_ahead_and_add_one
    )
    assert_falls_back("a trial search scored")
