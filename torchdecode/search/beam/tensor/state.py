"""The tensors of the tensor engine. Indices are int32 and scores float32, unless noted."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdecode.network.graph import NO_LEAF, START
from torchdecode.network.lm_look_ahead import LOOK_AHEAD_SHARE
from torchdecode.network.space import SearchSpace
from torchdecode.search.beam.engine import NO_WORD_END, REACH, STRIDE
from torchdecode.search.options import SearchOptions

MOST_HYPOTHESES = 1 << 14


class Tree(NamedTuple):
    """The fields of `Network`, each as a tensor of its own."""

    state: Tensor
    loop: Tensor
    first_arc: Tensor
    first_exit: Tensor
    end_arc: Tensor
    first_leaf: Tensor
    end_leaf: Tensor
    arc_target: Tensor
    arc_state: Tensor
    arc_weight: Tensor
    arc_leaf: Tensor
    leaf_word: Tensor
    leaf_score: Tensor


class Lm(NamedTuple):
    """The same for `LeafNGram`."""

    first_entry: Tensor
    end_entry: Tensor
    backoff: Tensor
    backoff_weight: Tensor
    backoff_factor: Tensor  # float64
    mass_before: Tensor  # int64
    score: Tensor
    next: Tensor
    keys: Tensor  # int64: each entry's history times 2**32, plus its leaf, which puts them in one sorted list


class Settings(NamedTuple):
    """The options, and the capacities that follow from them. Those are for each recording and frame."""

    lm_weight: float
    look_ahead_weight: float
    word_bonus: float
    silence_cost: float
    noise_cost: float
    beam: float
    word_beam: float
    order: int
    columns: int  # Of the padded scores.
    hypotheses: int
    word_ends: int
    arcs: int
    moves: int

    @classmethod
    def of(cls, space: SearchSpace, options: SearchOptions) -> "Settings":
        possible = len(space.network.nodes) * len(space.leaf_ngram.histories)
        hypotheses = int(min(options.max_hypotheses, possible, MOST_HYPOTHESES))
        weights = (options.lm_weight, options.lm_weight * LOOK_AHEAD_SHARE, options.word_bonus)
        costs_and_beams = (options.silence_cost, options.noise_cost, options.beam, options.word_beam)
        # On real speech the moves fill up in the hardest frames, which costs only the worst hypotheses their ways.
        capacities = (hypotheses, max(hypotheses // 4, 64), max(8 * hypotheses, 4096), max(5 * hypotheses // 2, 512))
        sizes = (space.lm.order, len(space.state_graph.stay), *capacities)
        return cls._make([*map(float, weights + costs_and_beams), *sizes])


class Hypotheses(NamedTuple):
    """Each is (batch, hypothesis). An empty place has the score and prospect -inf, and harmless indices."""

    node: Tensor
    history: Tensor
    leaf: Tensor
    word_end: Tensor  # Its frame times the capacity for word ends, plus its place in that frame.
    score: Tensor
    look_ahead: Tensor
    prospect: Tensor


class Log(NamedTuple):
    """What each frame of a stride leaves behind: (batch, frame), or (batch, frame, ...) as noted."""

    offset: Tensor  # Taken out of the scores.
    capped: Tensor
    overflow: Tensor
    word_ends: Tensor
    previous: Tensor  # (..., word end)
    leaf: Tensor  # (..., word end)
    nodes: Tensor  # (..., hypothesis), -1 where empty
    histories: Tensor  # (..., hypothesis), likewise


class Work(NamedTuple):
    """Everything that a frame reads and writes. The steps change these in place, so they can be replayed."""

    clock: Tensor  # (1,) the frame being searched
    lengths: Tensor  # (batch,)
    frames: Tensor  # (batch,) searched so far: behind the clock once a recording has ended or hit a dead end
    scores: Tensor  # (batch, frame, column) for the stride under way, and its reach
    prospects: Tensor  # The same, with the acoustic outlook.
    frontier: Hypotheses
    survivors: Hypotheses  # Best first. One more than are kept, to show whether the limit was felt.
    candidates: Hypotheses  # The survivors' loops, and then their moves.
    arc_ends: Tensor  # (batch, hypothesis) the running count of the survivors' arcs
    ended: Tensor  # (batch, hypothesis) the word end that a survivor has just made
    cutoff: Tensor  # (batch,)
    move_count: Tensor  # (batch,)
    move_source: Tensor  # (batch, move)
    move_arc: Tensor  # (batch, move)
    log: Log


def load_tables(space: SearchSpace, device: torch.device) -> tuple[Tree, Lm]:
    (nodes, arcs, leaves), (histories, entry_leaves, entries) = space.network, space.leaf_ngram
    counts = histories["end_entry"] - histories["first_entry"]
    keys = np.repeat(np.arange(len(histories), dtype=np.int64), counts) << 32 | entry_leaves
    tree = [nodes[name] for name in Tree._fields[:7]] + [
        table[name] for table in (arcs, leaves) for name in table.dtype.names or ()
    ]
    lm = [table[name] for table in (histories, entries) for name in table.dtype.names or ()] + [keys]
    tensors = [
        torch.from_numpy(array.astype(np.int32 if array.dtype == np.uint32 else array.dtype)).to(device)
        for array in tree + lm
    ]
    return Tree(*tensors[: len(tree)]), Lm(*tensors[len(tree) :])


def allocate(settings: Settings, batch: int, device: torch.device) -> Work:
    def ints(*shape: int) -> Tensor:
        return torch.zeros(batch, *shape, dtype=torch.int32, device=device)

    def floats(*shape: int) -> Tensor:
        return torch.zeros(batch, *shape, dtype=torch.float32, device=device)

    def hypotheses(count: int) -> Hypotheses:
        return Hypotheses._make([*(ints(count) for _ in range(4)), *(floats(count) for _ in range(3))])

    kept, ends, moves = settings.hypotheses, settings.word_ends, settings.moves
    return Work(
        clock=torch.zeros(1, dtype=torch.int32, device=device),
        lengths=ints(),
        frames=ints(),
        scores=floats(STRIDE + REACH, settings.columns).fill_(-math.inf),
        prospects=floats(STRIDE + REACH, settings.columns),
        frontier=hypotheses(kept + moves),
        survivors=hypotheses(kept + 1),
        candidates=hypotheses(kept + moves),
        arc_ends=ints(kept),
        ended=ints(kept),
        cutoff=floats(),
        move_count=ints(),
        move_source=ints(moves),
        move_arc=ints(moves),
        log=Log(
            offset=floats(STRIDE),
            capped=ints(STRIDE),
            overflow=ints(STRIDE),
            word_ends=ints(STRIDE),
            previous=ints(STRIDE, ends),
            leaf=ints(STRIDE, ends),
            nodes=ints(STRIDE, kept),
            histories=ints(STRIDE, kept),
        ),
    )


def begin(work: Work, lengths: Tensor, history: int) -> None:
    """Put one hypothesis for each recording at the start of the network."""
    work.lengths.copy_(lengths)
    for counter in (work.clock, work.frames, work.move_count):
        counter.zero_()
    for field, value in zip(
        work.frontier, (START, history, NO_LEAF, NO_WORD_END, -math.inf, 0, -math.inf), strict=True
    ):
        field.fill_(value)
    for field in (work.frontier.score, work.frontier.prospect):
        field.select(1, 0).zero_()
