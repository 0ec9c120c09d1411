"""Checks of the Triton kernels. Triton picks its interpreter on import, so each runs in a process of its own:

python -m tests.gpu.checks twins cpu | twins cuda | compile 80
"""

import copy
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from tests.ctc_problems import CtcProblem
from tests.problems import Problem
from tests.search.trellis.test_modules import FRAMES, random_batch
from torchdecode.acoustic.features import noise, noise_cuda
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.search.beam.tensor import cuda, state, steps
from torchdecode.search.beam.tensor.engine import TensorEngine
from torchdecode.search.options import BeamOptions
from torchdecode.search.trellis import cuda as trellis_cuda
from torchdecode.search.trellis import recurrence
from torchdecode.trellis import Graphs

PRUNING = {"beam": 14, "word_beam": 9, "max_hypotheses": 20}


def meaningful(work):
    """List the tensors, with zeros in the places that hold nothing."""

    def up_to(counts, tensor):
        return tensor.where(torch.arange(tensor.shape[-1], device=tensor.device) < counts[..., None], 0)

    lists = (work.frontier, work.survivors, work.candidates)
    log = work.log
    return [
        *(field.where(hypotheses.pruning_score > -math.inf, 0) for hypotheses in lists for field in hypotheses),
        *(up_to(work.move_count, moves) for moves in (work.move_source, work.move_arc)),
        *(up_to(log.word_ends, field) for field in log.ends),
        *(log.offset, log.capped, log.overflow > 0, log.word_ends, log.nodes, log.histories),
        *(work.frames, work.arc_ends, work.ended, work.cutoff, work.move_count),
    ]


def hmm_search(seed):
    problem = Problem.random(seed, words=6)
    return problem.space, BeamOptions(**problem.weights, **PRUNING)


def summing_ctc_search_with_hotwords(seed):
    with tempfile.TemporaryDirectory() as folder:
        decoder = CtcProblem.random(seed, "letters").decoder(Path(folder), "tensor", sum_alignments=True, **PRUNING)
    search = decoder.runner.boosters.take().search_for(parse_hotwords(["ba b", "bb"]))
    return search.space, decoder.runner.options


def search_steps(device, seed, capacities, search=hmm_search):
    """Yield each step's kernel and twin, with the arguments that a real search gives them."""
    (space, options), lengths = search(seed), [7, 7, 1]
    engine = TensorEngine(space, options, device)
    settings = engine.settings._replace(**capacities)
    work = state.allocate(settings, len(lengths), device)
    state.begin(work, torch.tensor(lengths), space.lm.start())
    scores = work.scores[..., : space.units.columns]
    scores.copy_(torch.tensor(np.random.default_rng(seed).normal(-5, 3, scores.shape)))
    engine.look_ahead(work)
    work.scores[1, 4] = work.pruning_scores[1, 4] = -math.inf  # A dead end.
    for _ in range(max(lengths)):
        for kernel, twin in zip(cuda.STEPS, steps.STEPS, strict=True):
            yield kernel, twin, (engine.tree, engine.lm, settings), work
        work.clock.add_(1)


def check_search(device):
    for seed, capacities, search in [
        (1, {"moves": 140}, hmm_search),
        (8, {"moves": 9, "arcs": 30, "word_ends": 2}, hmm_search),
        (2, {"moves": 50}, summing_ctc_search_with_hotwords),
    ]:
        for kernel, twin, constants, work in search_steps(device, seed, capacities, search):
            kernel(*constants, by_kernel := copy.deepcopy(work))
            twin(*constants, work)
            running = work.frames >= work.clock  # What is computed for the others is never used.
            for number, pair in enumerate(zip(meaningful(by_kernel), meaningful(work), strict=True)):
                torch.testing.assert_close(
                    *(side[running] for side in pair), atol=1e-4, rtol=0, msg=f"{kernel} {number}"
                )
            torch.testing.assert_close(by_kernel.frontier.score, work.frontier.score)
        assert work.frames.tolist() == [7, 4, 1]
        assert work.log.overflow.any() or "arcs" not in capacities


def trellis_arguments(device, seed):
    scores, graphs, lengths = random_batch(seed)
    graphs, scores = Graphs.pad(graphs).to(device), scores.to(device)
    alphas = graphs.at_start()[:, None].repeat(1, FRAMES + 1, 1)
    return graphs, scores, ScoreBatch(scores, lengths).inside(0, FRAMES), alphas


def check_trellis(device):
    for seed in range(8):
        *inputs, alphas = trellis_arguments(device, seed)
        trellis_cuda.fill_alphas(*inputs, by_kernel := alphas.clone(), seed % 2 == 1)
        recurrence.fill_alphas(*inputs, alphas, seed % 2 == 1)
        torch.testing.assert_close(by_kernel, alphas)
        path = alphas[:, -1].argmax(dim=1).int()[:, None].repeat(1, FRAMES + 1)
        trellis_cuda.fill_path(inputs[0], alphas, inputs[2], by_kernel := path.clone())
        recurrence.fill_path(inputs[0], alphas, inputs[2], path)
        assert by_kernel.tolist() == path.tolist()


def check_noise(device):
    energies = torch.randn(2, 30, 25, generator=torch.Generator().manual_seed(0)).mul(4).add(8).exp().to(device)
    energies[0, :5] = 0
    torch.testing.assert_close(
        noise_cuda.track_gains(energies, noise.RATES), noise.track_gains(energies), rtol=1e-3, atol=1e-4
    )


def compile_all(capability):
    """Make every launch compile for a GPU that is not there, and print the kernels that gave a binary."""

    class AbsentGpu:
        def get_current_device(self):
            return 0

        def get_current_stream(self, device):
            return 0

        def get_current_target(self):
            return GPUTarget("cuda", capability, 32)

    def compile_only(self, *arguments, **options):
        assert launch(self, *arguments, **options | {"warmup": True}).asm["cubin"]
        built.add(self.fn.__name__)

    launch, built, cpu = JITFunction.run, set(), torch.device("cpu")
    triton.runtime.driver.set_active(AbsentGpu())
    JITFunction.run = compile_only
    default_sizes = {"hypotheses": 600, "word_ends": 150, "arcs": 4800, "moves": 1500, "order": 3}
    smallest = {"hypotheses": 1, "order": 1}  # Triton makes a constant of an argument that is 1.
    for case in [(default_sizes, hmm_search), (smallest, hmm_search), ({}, summing_ctc_search_with_hotwords)]:
        for kernel, _, constants, work in search_steps(cpu, 1, *case):
            kernel(*constants, work)
    graphs, scores, active, alphas = trellis_arguments(cpu, 0)
    for log_sum in (False, True):
        trellis_cuda.fill_alphas(graphs, scores, active, alphas, log_sum)
    trellis_cuda.fill_path(graphs, alphas, active, alphas[..., 0].int())
    noise_cuda.track_gains(torch.ones(1, 2, 25), noise.RATES)
    print(*sorted(built))


if __name__ == "__main__":
    if sys.argv[1] == "compile":
        compile_all(int(sys.argv[2]))
    else:
        for check in (check_noise, check_trellis, check_search):
            check(torch.device(sys.argv[2]))
            print(check.__name__, end=" ")
