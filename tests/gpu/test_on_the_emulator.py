"""The CUDA path without a GPU. None of it says anything about speed."""

import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, SAMPLE, SAMPLE_TEXT, require

GPU = ROOT / "tests/gpu"
BUDGET = json.loads((GPU / "budget.json").read_text())


@pytest.fixture(autouse=True)
def _needs():
    require(importlib.util.find_spec("triton") and platform.machine() == "x86_64", "Triton on x86-64")
    require(shutil.which("g++"), "g++")


def python(*arguments):
    environment = os.environ | {"PYTEST_ADDOPTS": ""}  # The emulator does not reach into other workers.
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=1200)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def emulate(tmp_path, *arguments):
    """Return what a program prints. Its kernels must not race, spill or reach out of bounds."""
    printed = python(GPU / "emulator/emulate.py", "--report", tmp_path / "report.json", *arguments)
    report = json.loads((tmp_path / "report.json").read_text())
    assert not report["findings"]
    assert report["kernels"]["_search"]["launches"]
    assert not [name for name, kernel in report["kernels"].items() if kernel["spill_bytes"]]
    return printed


def test_the_emulator_catches_planted_faults():
    python("-m", "pytest", "-q", GPU / "emulator/test_emulator.py")


def test_the_command_hears_the_sample(tmp_path):
    assert SAMPLE_TEXT in emulate(tmp_path, "-m", "torchdecode", "transcribe", SAMPLE, "--device", "cuda")


def test_a_frame_is_within_the_budget(tmp_path):
    costs = json.loads(emulate(tmp_path, GPU / "budget.py", SAMPLE))
    assert {name: 0 < cost <= BUDGET[name] for name, cost in costs.items()} == dict.fromkeys(BUDGET, True), costs


def test_the_cuda_tests_pass(tmp_path):
    """Those of training pass too, but take minutes."""
    assert "skipped" not in emulate(tmp_path, "-m", "pytest", "-q", "-m", "cuda", "-k", "not training", GPU)
