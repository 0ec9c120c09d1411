"""What can be shown about the CUDA path on any machine. None of it says anything about speed."""

import importlib.util
import os
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from tests.problems import Problem
from tests.support import ROOT, require
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.beam.tensor import acoustic_look_ahead as heuristic
from torchdecode.search.beam.tensor import engine as tensor_engine
from torchdecode.search.beam.tensor import state
from torchdecode.search.core import handover
from torchdecode.search.core.engine import STRIDE
from torchdecode.search.options import BeamOptions
from torchdecode.search.trellis import recurrence
from torchdecode.trellis import Graphs

ALL_TWINS = ["check_noise", "check_trellis", "check_search"]


def run_checks(*arguments, **environment):
    require(importlib.util.find_spec("triton"), "Triton")
    command = [sys.executable, "-m", "tests.gpu.checks", *arguments]
    result = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_kernels_equal_their_twins_under_the_interpreter():
    assert run_checks("twins", "cpu", TRITON_INTERPRET="1") == ALL_TWINS


@pytest.mark.parametrize("capability", ["80", "90"])
def test_kernels_compile(capability):
    search = ["_depart", "_expand", "_move", "_rank", "_recombine"]
    assert run_checks("compile", capability) == sorted([*search, "_fill_alphas", "_fill_path", "_track_gains"])


def engine_on(device, batch):
    """Return an engine with the default capacities, whose tensors have a place and a shape but no values."""
    engine = tensor_engine.TensorEngine(Problem.random(8, words=6).space, BeamOptions(), torch.device("cpu"))
    engine.settings = engine.settings._replace(hypotheses=600, order=3)
    tables = (engine.tree, engine.lm, engine.state_arcs)
    with FakeTensorMode() if device == "cuda" else nullcontext() as mode:
        blank = tree_map_only(
            torch.Tensor, lambda real: torch.empty(real.shape, dtype=real.dtype, device=device), tables
        )
        engine.tree, engine.lm, engine.state_arcs = blank
        return engine, state.allocate(engine.settings, batch, torch.device(device)), mode or nullcontext()


@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_steps_need_no_values_and_stay_on_their_device(device):
    require(device == "meta" or torch.version.cuda, "a CUDA build of torch")
    engine, work, mode = engine_on(device, 3)
    with mode:
        heuristic.fill_pruning_scores(engine.state_arcs, work)
        engine.search_frame(work)
        assert tensor_engine._summarise(work.log).nodes.device.type == device

        def blank(*shape, dtype=torch.float32):
            return torch.empty(shape, dtype=dtype, device=device)

        graphs = Graphs(blank(3, 4, dtype=torch.int32), blank(3, 4), blank(3, 4, 2, dtype=torch.int32), blank(3, 4, 2))
        recurrence.fill_alphas(graphs, blank(3, 2, 5), blank(3, 2, dtype=torch.bool), blank(3, 3, 4), True)
        recurrence.fill_path(graphs, blank(3, 3, 4), blank(3, 2, dtype=torch.bool), blank(3, 3, dtype=torch.int32))


class Trace(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if not operation.is_view:
            self.launches.append(operation)
        return operation(*arguments, **options or {})


@pytest.mark.parametrize("batch", [1, 32, 1024])
def test_a_frame_takes_few_launches_and_no_synchronisation(monkeypatch, batch):
    """On meta tensors, anything that waited for a value would raise."""
    require(importlib.util.find_spec("triton"), "Triton")
    from triton.runtime.jit import JITFunction

    from torchdecode.search.beam.tensor import cuda

    engine, work, _ = engine_on("meta", batch)
    engine.steps = cuda.STEPS
    monkeypatch.setattr(JITFunction, "run", lambda kernel, *_, **__: trace.launches.append(kernel))
    with Trace() as trace:
        engine.search_frame(work)
    assert len(trace.launches) == 6
    with Trace() as trace:
        heuristic.fill_pruning_scores(engine.state_arcs, work)
        for _ in range(STRIDE):
            engine.search_frame(work)
        tensor_engine._summarise(work.log)
    print(f"{len(trace.launches) / STRIDE:.1f} launches for each frame, with the acoustic look-ahead")
    assert len(trace.launches) / STRIDE <= 30


def test_handover_asks_for_the_next_block_before_it_waits_for_this_one(monkeypatch):
    happenings = []

    class Event:
        def record(self):
            happenings.append("copy")

        def synchronize(self):
            happenings.append("wait")

    monkeypatch.setattr(torch.cuda, "Event", Event)
    scores = torch.arange(2 * 300 * 3.0).view(2, 300, 3)
    blocks = [block.copy() for _, block in handover.overlapped_blocks(ScoreBatch(scores, [300, 10]))]
    np.testing.assert_array_equal(np.concatenate(blocks, axis=1), scores)
    assert happenings == ["copy", "copy", "wait", "copy", "wait", "wait"]
