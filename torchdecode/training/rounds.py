"""One round of Baum-Welch re-estimation: forward-backward over batches of recordings."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.trellis.graphs import START, Graphs
from torchdecode.search.trellis.passes import BLOCK_FRAMES, ForwardPass
from torchdecode.training.estimators import LEAST_FRAMES, Estimator

_LEAST_POSTERIOR = 1e-7  # Smaller ones would make slow denormals.
_LOOPS = (0.05, 0.98)  # The limits on the probability of staying.


class Batch(NamedTuple):
    features: Tensor  # (batch, frame, feature), padded with zeros
    lengths: list[int]
    graphs: Graphs  # Their labels are untied states, and their weights lack the HMMs' transitions.


class Tied(NamedTuple):
    estimator: Estimator
    states: Tensor  # (untied state,) the estimator's state for each


class Transitions:
    """`owners` (untied state,) are places in `loops`, the probabilities of staying."""

    def __init__(self, loops: NDArray[np.float32], owners: Tensor) -> None:
        self._shape = loops.shape
        self._owners = owners
        self._loops = torch.tensor(loops, device=owners.device).flatten()
        self._stays, self._frames = torch.zeros(2, loops.size, dtype=torch.float64, device=owners.device)

    def weigh(self, graphs: Graphs) -> Graphs:
        loops = self._loops[self._owners[graphs.labels]]
        leaving = (-loops).log1p()
        leaving[:, START] = 0
        arriving = leaving.gather(1, graphs.sources.flatten(1).long()).view_as(graphs.weights)
        weights = graphs.weights + loops.log()[..., None].where(graphs.is_loop(), arriving)
        return graphs._replace(weights=weights, final=graphs.final + leaving)

    def count(self, graphs: Graphs, posteriors: Tensor, stays: Tensor) -> None:
        owners = self._owners[graphs.labels].flatten()
        self._stays.index_add_(0, owners, stays.sum(dim=1).flatten().double())
        self._frames.index_add_(0, owners, posteriors.sum(dim=1).flatten().double())

    def update(self) -> NDArray[np.float32]:
        loops = (self._stays / self._frames).clamp(*_LOOPS).where(self._frames >= LEAST_FRAMES, self._loops)
        return np.array(loops.cpu().numpy(), np.float32).reshape(self._shape)


def baum_welch_round(batches: Iterable[Batch], transitions: Transitions, aligning: Tied, counting: Tied) -> Tensor:
    """Add the counts of every recording, and return their log likelihoods: -inf where there is no path.

    `aligning` gives the posteriors. It is usually also `counting`, but another model can start from its alignments.
    """
    likelihoods = []
    device = aligning.states.device
    for features, lengths, graphs in batches:
        features = features.to(device)
        graphs = graphs.to(device)
        states, columns = _own_states(aligning.states[graphs.labels])
        blocks = features.split(BLOCK_FRAMES, dim=1)
        scores = torch.cat([aligning.estimator.scores(block, states) for block in blocks], dim=1)
        peaks = scores.amax(dim=2, keepdim=True)  # Taken out, for the precision of float32.
        batch = ScoreBatch(scores - peaks, lengths)
        forward = ForwardPass(transitions.weigh(graphs)._replace(labels=columns.int()), batch, log_sum=True)
        likelihoods.append(forward.score + peaks.squeeze(2).where(batch.inside(0, batch.frames), 0).double().sum(dim=1))

        # Count. A tied state gets the posteriors of all the graph's states that use it.
        if counting is not aligning:
            states, columns = _own_states(counting.states[graphs.labels])
        for first, posteriors, stays in forward.posteriors_and_stays():
            transitions.count(graphs, posteriors, stays)
            posteriors = posteriors.where(posteriors > _LEAST_POSTERIOR, 0)
            tied = posteriors.new_zeros(*posteriors.shape[:2], states.shape[1])
            tied.scatter_add_(2, columns[:, None].expand_as(posteriors), posteriors)
            counting.estimator.count(blocks[first // BLOCK_FRAMES], states, tied)
    return torch.cat(likelihoods).nan_to_num(nan=-math.inf, neginf=-math.inf).cpu()


def _own_states(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return each graph's distinct labels (batch, column), and the column of each of its states."""
    states, columns = zip(*(row.unique(return_inverse=True) for row in labels), strict=True)
    return pad_sequence(list(states), batch_first=True), torch.stack(columns)
