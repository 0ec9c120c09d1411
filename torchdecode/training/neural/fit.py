"""One pass of gradient descent, on the cross entropy of each frame's aligned state, or mostly on whole sequences.

The latter is lattice-free MMI, after Povey and others (2016), with a bigram of the tied states as the denominator. It
asks only that the right sequence beats the others that are possible, and lets each boundary move by a frame.
"""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from torchdecode.acoustic.neural.head import Head

_CHUNK_FRAMES = 64  # Short, so that a batch has many speakers.
_BATCH_CHUNKS = 16
_SHUFFLED_EXAMPLES = 128  # Their chunks are mixed.
_NO_STATE = -100  # What `cross_entropy` ignores.
_CROSS_ENTROPY_SHARE = 0.1  # Beside the loss on sequences. It keeps the outputs near to posteriors.
_WEIGHT_DECAY = 0.05
_LARGEST_GRADIENT = 1.0
_WARM_UP_STEPS = 50  # Each pass has a new optimiser, so that training can resume from the weights alone.
_WARM_UP_SHARE = 0.1  # Of a pass, if that is shorter.
_ACOUSTIC_SCALE = 0.3  # About what a search gives the scores, against its LM.
_TOLERANCE = 1  # Frames.
_LEAK = 1e-3  # The chance of a jump to any state, which lets a chunk begin anywhere and hold two recordings.
_LEAST_SCORE = -25  # Below a frame's best. It keeps the right states from vanishing in float32.


class StateBigram:
    """Staying in a state is free, as in the search."""

    def __init__(self, aligned: Tensor, states: int, device: torch.device) -> None:
        """aligned: (frame,) the states of all the training speech."""
        steps = torch.stack([aligned[:-1], aligned[1:]])
        steps = steps[:, steps[0] != steps[1]]
        shares = 1 / torch.bincount(steps[0], minlength=states)[steps[0]]
        links = torch.cat([steps, torch.arange(states).expand(2, -1)], dim=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch calls its sparse tensors a beta.
            weights = torch.sparse_coo_tensor(links, torch.cat([shares, torch.ones(states)]), (states, states))
            self._onward, self._back = (one.coalesce().to_sparse_csr().to(device) for one in (weights.t(), weights))
        counts = torch.bincount(aligned, minlength=states).clamp(min=1)  # Padding can be in a state that was not heard.
        self._priors = (counts / counts.sum())[:, None].to(device)

    @torch.no_grad()
    def errors(self, scores: Tensor, aligned: Tensor) -> Tensor:
        """Return each state's posterior among all paths, less that among the right ones: the loss's gradient.

        scores: (chunk, frame, state) log likelihoods. aligned: (chunk, frame).
        """
        chunks, frames = aligned.shape
        scaled = _ACOUSTIC_SCALE * (scores - scores.amax(dim=2, keepdim=True))
        likelihoods = scaled.clamp(min=_LEAST_SCORE).exp()
        nearby = torch.arange(frames)[:, None] + torch.arange(-_TOLERANCE, _TOLERANCE + 1)
        is_right = torch.zeros_like(scores).scatter_(2, aligned[:, nearby.clamp(0, frames - 1)], 1)
        posteriors = self.posteriors(torch.cat([likelihoods, likelihoods * is_right]).permute(1, 2, 0).contiguous())
        return (posteriors[..., :chunks] - posteriors[..., chunks:]).permute(2, 0, 1)

    def posteriors(self, likelihoods: Tensor) -> Tensor:
        """Run forward-backward on (frame, state, chunk), and return the same shape."""
        products = torch.empty_like(likelihoods)
        arriving = self._priors
        for frame, own in enumerate(likelihoods):
            alphas = torch.mul(arriving, own, out=products[frame])
            alphas /= alphas.sum(dim=0)
            arriving = torch.addmm(self._priors, self._onward, alphas, beta=_LEAK)

        betas = torch.ones_like(likelihoods[0])
        for frame in reversed(range(len(likelihoods))):
            products[frame] *= betas
            ahead = betas * likelihoods[frame]
            ahead /= ahead.sum(dim=0)
            betas = torch.addmm(self._priors.T @ ahead, self._back, ahead, beta=_LEAK)
        return products / products.sum(dim=1, keepdim=True)


class Labelled(NamedTuple):
    features: Tensor  # (row, feature), with a row for a whole number of frames
    states: Tensor  # (frame,)


class Rates(NamedTuple):
    """The learning rate goes in a straight line from one to the other."""

    first: float
    last: float


@torch.enable_grad()
def fit(head: Head, examples: Iterator[Labelled], count: int, rates: Rates, bigram: StateBigram | None = None) -> float:
    """Train on so many examples, and return the mean log posterior of their states. A bigram brings in sequences."""
    head.train()
    device = head.mean.device
    optimiser = _optimiser(head)
    total = torch.zeros((), device=device)
    frames = 0
    for step, (done, features, states) in enumerate(_batches(examples), 1):
        rate = rates.first + (rates.last - rates.first) * done / count
        warmth = max(step / _WARM_UP_STEPS, done / count / _WARM_UP_SHARE)
        for group in optimiser.param_groups:
            group["lr"] = rate * min(warmth, 1)
        states = states.to(device)
        is_inside = states != _NO_STATE
        logits = head.logits(head(features.to(device), is_inside.sum(dim=1)))
        loss = entropy = cross_entropy(logits.flatten(end_dim=1), states.flatten(), reduction="sum")
        if bigram:
            errors = bigram.errors(logits + head.offsets, states.clamp(min=0)) * is_inside[..., None]
            loss = (logits * errors).sum() + _CROSS_ENTROPY_SHARE * entropy
        optimiser.zero_grad()
        (loss / (_BATCH_CHUNKS * _CHUNK_FRAMES)).backward()
        torch.nn.utils.clip_grad_norm_(head.parameters(), _LARGEST_GRADIENT)
        optimiser.step()
        total += entropy.detach()
        frames += int(is_inside.sum())
    head.eval()
    return -float(total) / frames


def _optimiser(head: Head) -> torch.optim.Optimizer:
    matrices = [one for one in head.parameters() if one.ndim > 1]
    vectors = [one for one in head.parameters() if one.ndim == 1]
    groups = [{"params": matrices, "weight_decay": _WEIGHT_DECAY}, {"params": vectors, "weight_decay": 0.0}]
    return torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=True)


def _batches(examples: Iterator[Labelled]) -> Iterator[tuple[float, Tensor, Tensor]]:
    """Yield how many examples are done, features (chunk, row, feature), and their states (chunk, frame)."""
    done = 0
    while group := list(islice(examples, _SHUFFLED_EXAMPLES)):
        features, states = _chunks(group)
        batches = torch.randperm(len(states)).split(_BATCH_CHUNKS)
        for number, chunks in enumerate(batches):
            yield done + len(group) * number / len(batches), features[chunks], states[chunks]
        done += len(group)


def _chunks(group: Sequence[Labelled]) -> tuple[Tensor, Tensor]:
    """The examples are joined end to end, so that only the last chunk is padded."""
    states = torch.cat([one.states for one in group])
    room = -len(states) % _CHUNK_FRAMES
    stride = len(group[0].states) // len(group[0].features)
    filling = torch.zeros(room // stride, group[0].features.shape[1])
    features = torch.cat([*(one.features for one in group), filling])
    chunked = pad(states, (0, room), value=_NO_STATE).view(-1, _CHUNK_FRAMES)
    return features.unflatten(0, (-1, _CHUNK_FRAMES // stride)), chunked
