"""One pass of gradient descent, on the cross entropy of each frame's aligned state, or mostly on whole sequences."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from torchdecode.acoustic.neural.head import Head
from torchdecode.training.neural.sequence import StateBigram

_CHUNK_FRAMES = 64  # Short, so that a batch has many speakers.
_BATCH_CHUNKS = 16
_SHUFFLED_EXAMPLES = 128  # Their chunks are mixed.
_NO_STATE = -100  # What `cross_entropy` ignores.
_CROSS_ENTROPY_SHARE = 0.1  # Beside the loss on sequences. It keeps the outputs near to posteriors.
_WEIGHT_DECAY = 0.05
_LARGEST_GRADIENT = 1.0
_WARM_UP_STEPS = 50  # Each pass has a new optimiser, so that training can resume from the weights alone.
_WARM_UP_SHARE = 0.1  # Of a pass, if that is shorter.


class Labelled(NamedTuple):
    features: Tensor  # (frame, feature)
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
    """Yield how many examples are done, features (chunk, frame, feature), and their states (chunk, frame)."""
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
    filling = torch.zeros(room, group[0].features.shape[1])
    features = torch.cat([*(one.features for one in group), filling])
    return features.unflatten(0, (-1, _CHUNK_FRAMES)), pad(states, (0, room), value=_NO_STATE).view(-1, _CHUNK_FRAMES)
