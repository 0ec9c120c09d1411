"""The CUDA path without a GPU. None of it says anything about speed."""

import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

from tests.support import ROOT, SAMPLE, SAMPLE_TEXT, require
from torchdecode.base.kernels.gpu import OLDEST_TRITON

pytestmark = pytest.mark.slow

GPU = ROOT / "tests/gpu"
TRITONS = Path(sys.prefix, "tritons")
BUDGET = json.loads((GPU / "budget.json").read_text())


@pytest.fixture(autouse=True)
def _needs():
    require(importlib.util.find_spec("triton") and platform.machine() == "x86_64", "Triton on x86-64")
    require(shutil.which("g++"), "g++")


def python(*arguments, **variables):
    environment = os.environ | variables | {"PYTEST_ADDOPTS": ""}  # The emulator does not reach into other workers.
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=1200)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "warning:" not in result.stderr, result.stderr
    return result.stdout


def emulate(tmp_path, *arguments, **variables):
    """Return what a program prints. Its kernels must not race, spill or reach out of bounds."""
    printed = python(GPU / "emulator/emulate.py", "--report", tmp_path / "report.json", *arguments, **variables)
    report = json.loads((tmp_path / "report.json").read_text())
    assert not report["findings"]
    assert report["kernels"]["_search"]["launches"]
    assert not [name for name, kernel in report["kernels"].items() if kernel["spill_bytes"]]
    return printed


def test_the_emulator_catches_planted_faults():
    python("-m", "pytest", "-q", GPU / "emulator/test_emulator.py")


@pytest.mark.parametrize(("triton", "gpu"), [("oldest", "sm_80"), ("newest", "sm_90")])
def test_the_command_hears_the_sample(tmp_path, triton, gpu):
    folder = TRITONS / triton
    require(folder.is_dir(), f"the {triton} Triton, which .ci/run puts in {folder}")
    paths = {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}
    version = python("-c", "import triton; print(triton.__version__)", **paths)
    assert version.startswith("{}.{}.".format(*OLDEST_TRITON)) == (triton == "oldest")
    command = ("-m", "torchdecode", "transcribe", SAMPLE, "--device", "cuda")
    assert SAMPLE_TEXT in emulate(tmp_path, "--gpu", gpu, *command, **paths)


def test_the_benchmark_checks_times_and_skips_by_name(tmp_path):
    soundfile.write(tmp_path / "a.flac", soundfile.read(SAMPLE)[0][:8000], 16000)
    chosen = ("--only", "search", "neural", "--batch-sizes", 2, 4000, "--out", tmp_path)
    printed = emulate(tmp_path, ROOT / "scripts/bench_gpu.py", tmp_path, *chosen, HF_HUB_CACHE=str(tmp_path))
    results = json.loads((tmp_path / "results.json").read_text())
    assert printed.endswith((tmp_path / "results.md").read_text())
    assert list(results["checks"].values()) == [True] * 3
    assert {("files to words", 2), ("its search alone", 2)} <= {(row["stage"], row["batch"]) for row in results["rows"]}
    assert "whisper-base" in results["skipped"]["neural"]
    assert "time" in results["skipped"]["en-us, files to words, batch 4000"]


def test_a_frame_is_within_the_budget(tmp_path):
    costs = json.loads(emulate(tmp_path, GPU / "budget.py", SAMPLE))
    assert {name: 0 < cost <= BUDGET[name] for name, cost in costs.items()} == dict.fromkeys(BUDGET, True), costs


def test_the_cuda_tests_pass(tmp_path):
    """Those of training pass too, but take minutes."""
    assert "skipped" not in emulate(tmp_path, "-m", "pytest", "-q", "-m", "cuda", "-k", "not training", GPU)
