"""The untied state of each frame: at first by Gaussian monophones from a flat start, and later by the head."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass
from torchdecode.training.corpus import Corpus, Prepared, Track
from torchdecode.training.options import TrainOptions
from torchdecode.training.recipe import Recipe
from torchdecode.training.tree import Untied

_FLAT_START_FRAMES = 250_000  # More would hardly improve a few hundred Gaussians.


def align(graph: Graphs, tied: Tensor, scores: ScoreBatch) -> Tensor:
    """Return one recording's untied states (frame,). `tied` (untied state,) are their columns in the scores."""
    forward = ForwardPass(graph._replace(labels=tied[graph.labels].int()), scores, log_sum=False)
    return graph.labels[0, forward.best_path()[0].cpu()].long()


@torch.no_grad()
def first_alignments(
    recordings: Sequence[Prepared],
    untied: Untied,
    phones: tuple[str, ...],
    options: TrainOptions,
    device: torch.device,
    track: Track,
) -> tuple[list[Tensor], float]:
    """Also return the log likelihood for each frame. Cepstra tie a phone to its time, as an encoder need not."""
    frames = sum(len(one.features) for one in recordings)
    corpus = Corpus.of(recordings[:: frames // _FLAT_START_FRAMES + 1], untied, device)
    recipe = Recipe(corpus, phones, dataclasses.replace(options, vary_speed=False), device)
    hmms = recipe.flat_start()
    steps = recipe.monophone_steps()
    for step in track(steps, len(steps), "Flat start"):
        hmms, likelihood = step.run(hmms)

    emissions = hmms.emissions.module(hmms.tying.phone).to(device)
    tied = torch.from_numpy(untied.tied_by(hmms.tying))
    alignments = [
        align(one.graph, tied, ScoreBatch(one.features[None].to(device), [len(one.features)], emissions))
        for one in track(recordings, len(recordings), "Aligning")
    ]
    return alignments, likelihood
