# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""The lists that the search kernel keeps for each recording, and the steps that read and write them."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdecode.search.beam.tensor.cuda.constants import BLOCK, IMPOSSIBLE
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.space.network import NO_LEAF, START

SLOTS_FOR_EACH = tl.constexpr(4)  # Candidate, in the hash table. Few probes matter, since a block waits for its last.


class Hypotheses(NamedTuple):
    """As in the twin. They are tensors, or in a kernel a block of values."""

    node: Any
    history: Any
    word_hash: Any
    leaf: Any
    word_end: Any
    entry: Any
    score: Any
    look_ahead: Any
    pruning_score: Any  # -inf once it has lost a recombination.


class Lists(NamedTuple):
    """Each is (batch, room)."""

    candidates: Hypotheses
    survivors: Hypotheses
    ended: Tensor  # The word end that a survivor has just made.
    arc_ends: Tensor  # The running count of the survivors' arcs.
    move_source: Tensor
    move_arc: Tensor
    slot: Tensor  # Each candidate's, in the table.


class HashTable(NamedTuple):
    """Each is int64 (batch, SLOTS_FOR_EACH * room)."""

    keys: Tensor
    bids: Tensor  # The best for each key.


class Progress(NamedTuple):
    """What carries over from one launch to the next, beside the raw lattice. Each is (batch,)."""

    candidates: Tensor  # 0 once the recording is finished.
    most_candidates: Tensor  # That any frame had, whether or not there was room.
    offset: Tensor  # float64: taken out of the scores.


class Work(NamedTuple):
    lists: Lists
    table: HashTable
    progress: Progress

    @classmethod
    def at_start(cls, batch: int, room: int, history: int, device: torch.device) -> "Work":
        """Give each recording one hypothesis, at the start of the network."""

        def blank(dtype: torch.dtype = torch.int32, size: int = room) -> Tensor:
            return torch.empty(batch, size, dtype=dtype, device=device)

        start = Hypotheses(START, history, 0, NO_LEAF, NO_WORD_END, 0, 0.0, 0.0, 0.0)
        kinds = [torch.float32 if isinstance(value, float) else torch.int32 for value in start]
        candidates, survivors = (Hypotheses._make(map(blank, kinds)) for _ in range(2))
        for field, value in zip(candidates, start, strict=True):
            field[:, 0].fill_(value)
        ones = torch.ones(batch, dtype=torch.int32, device=device)
        return cls(
            Lists(candidates, survivors, *(blank() for _ in Lists._fields[2:])),
            HashTable._make(blank(torch.int64, SLOTS_FOR_EACH.value * room) for _ in HashTable._fields),
            Progress(ones, ones.clone(), torch.zeros_like(ones, dtype=torch.float64)),
        )


@triton.jit
def load(hypotheses, place, mask):
    return Hypotheses(
        tl.load(hypotheses.node + place, mask, 0),
        tl.load(hypotheses.history + place, mask, 0),
        tl.load(hypotheses.word_hash + place, mask, 0),
        tl.load(hypotheses.leaf + place, mask, 0),
        tl.load(hypotheses.word_end + place, mask, 0),
        tl.load(hypotheses.entry + place, mask, 0),
        tl.load(hypotheses.score + place, mask, IMPOSSIBLE),
        tl.load(hypotheses.look_ahead + place, mask, 0),
        tl.load(hypotheses.pruning_score + place, mask, IMPOSSIBLE),
    )


@triton.jit
def store(fields, place, mask, values):
    for field in tl.static_range(len(values)):
        tl.store(fields[field] + place, values[field], mask)


@triton.jit
def rescored(own, score, pruning_score):
    return Hypotheses(
        own.node, own.history, own.word_hash, own.leaf, own.word_end, own.entry, score, own.look_ahead, pruning_score
    )


@triton.jit
def append(count, chosen):
    """Return the places that the chosen get after `count` others, in their own order, and the new count."""
    ones = chosen.to(tl.int32)
    return count + tl.cumsum(ones, 0) - 1, count + tl.sum(ones, 0)


@triton.jit
def block_at(first):
    return first + tl.arange(0, BLOCK)
