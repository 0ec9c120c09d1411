"""The tensors of the tensor engine. Indices are int32 and scores float32, unless noted."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.search.core.engine import NO_WORD_END, REACH, STRIDE, WORD_HASH_FACTOR
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.lm_look_ahead import LOOK_AHEAD_SHARE, LeafNGram
from torchdecode.search.space.network import NO_LEAF, START, Arc, Network, Node
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

MOST_HYPOTHESES = 1 << 14  # The Triton kernels compare all pairs.
# Capacities for each hypothesis, and at least. On real speech an HMM's moves fill up in the hardest frames, which
# costs the worst hypotheses their ways.
_WORD_END_SHARE = 0.25
_LEAST_WORD_ENDS = 64
_ARCS_FOR_EACH = 8
_LEAST_ARCS = 4096
_MOVES_FOR_EACH = 2.5
_LEAST_MOVES = 512
_WIDEST_AT_ONCE = 32  # How many hypotheses have room for their arcs at the widest node of a CTC network.


_SCORES = ("score", "look_ahead", "pruning_score")  # The fields of hypotheses that are not indices.


class Tree(NamedTuple):
    """The fields of `Network`, each as a tensor of its own."""

    state: Tensor
    loop: Tensor
    first_arc: Tensor
    end_arc: Tensor
    first_exit: Tensor
    end_exit: Tensor
    first_leaf: Tensor
    end_leaf: Tensor
    arc_target: Tensor
    arc_state: Tensor
    arc_weight: Tensor
    arc_leaf: Tensor
    leaf_word: Tensor
    leaf_lm_leaf: Tensor
    leaf_score: Tensor
    leaf_penalty: Tensor  # That of its kind, and its boost.
    static_look_ahead: Tensor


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
    beam: float
    word_beam: float
    sum_alignments: int
    word_hash_factor: int  # 0 unless sentences are tracked, which keeps every word hash 0.
    barring: int  # Joined to a node's state by OR, it gives the state that the node's arcs must not lead to.
    order: int
    columns: int  # Of the padded scores.
    hypotheses: int
    word_ends: int
    arcs: int
    moves: int

    @classmethod
    def of(cls, space: SearchSpace, options: BeamOptions) -> "Settings":
        nodes = space.network.nodes
        possible = math.inf if options.tracks_sentences else len(nodes) * len(space.leaf_ngram.histories)
        hypotheses = int(min(options.max_hypotheses, possible, MOST_HYPOTHESES))
        word_ends = max(int(_WORD_END_SHARE * hypotheses), _LEAST_WORD_ENDS)
        arcs = max(_ARCS_FOR_EACH * hypotheses, _LEAST_ARCS)
        if (
            space.segments_are_tokens
        ):  # Every token of a spelled word is a word end, and thousands of pieces may start a word.
            widest = int((nodes["end_arc"] - nodes["first_arc"] + nodes["end_exit"] - nodes["first_exit"]).max())
            word_ends = hypotheses
            arcs = max(arcs, min(hypotheses, _WIDEST_AT_ONCE) * widest)
        return cls(
            lm_weight=float(options.lm_weight),
            look_ahead_weight=float(options.lm_weight * LOOK_AHEAD_SHARE),
            beam=float(options.beam),
            word_beam=float(options.word_beam),
            sum_alignments=int(options.sum_alignments),
            word_hash_factor=WORD_HASH_FACTOR * options.tracks_sentences,
            barring=0 if space.bars_repeats else -1,
            order=max(space.lm.order, 2),
            columns=len(space.state_graph.stay) if space.state_graph else space.units.columns,
            hypotheses=hypotheses,
            word_ends=word_ends,
            arcs=arcs,
            moves=max(int(_MOVES_FOR_EACH * hypotheses), _LEAST_MOVES),
        )


class Hypotheses(NamedTuple):
    """Each is (batch, hypothesis). An empty place has the score and pruning score -inf, and harmless indices."""

    node: Tensor
    history: Tensor
    word_hash: Tensor
    leaf: Tensor
    word_end: Tensor  # Its frame times the capacity for word ends, plus its place in that frame.
    entry: Tensor  # The arc by which it left that word end.
    score: Tensor
    look_ahead: Tensor
    pruning_score: Tensor


class Ends(NamedTuple):
    """The fields of WORD_END but its frame. Each is (batch, frame, word end), and scores lack the offsets so far."""

    previous: Tensor
    entry: Tensor
    leaf: Tensor
    node: Tensor
    history: Tensor
    score: Tensor


class Log(NamedTuple):
    """What each frame of a stride leaves behind: (batch, frame), or (batch, frame, ...) as noted."""

    offset: Tensor  # Taken out of the scores.
    capped: Tensor
    overflow: Tensor
    word_ends: Tensor
    ends: Ends
    nodes: Tensor  # (..., hypothesis), -1 where empty
    histories: Tensor  # (..., hypothesis), likewise


class Work(NamedTuple):
    """Everything that a frame reads and writes. The steps change these in place, so they can be replayed."""

    clock: Tensor  # (1,) the frame being searched
    lengths: Tensor  # (batch,)
    frames: Tensor  # (batch,) searched so far: behind the clock once a recording has ended or hit a dead end
    scores: Tensor  # (batch, frame, column) for the stride under way, and its reach
    pruning_scores: Tensor  # The same, with the acoustic look-ahead.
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


def load_tree(network: Network, options: BeamOptions, device: torch.device) -> Tree:
    nodes = network.nodes
    arcs = network.arcs
    leaves = network.leaves
    arrays = {
        **{name: nodes[name] for name in Node._fields},
        **{f"arc_{name}": arcs[name] for name in Arc._fields},
        **{f"leaf_{name}": leaves[name] for name in ("word", "lm_leaf", "score")},
        "leaf_penalty": np.array(options.penalties, np.float32)[leaves["kind"]] + leaves["boost"],
        "static_look_ahead": network.static_look_aheads,
    }
    return Tree(**{name: _upload(array, device) for name, array in arrays.items()})


def extend_tree(base: Tree, overlay: Overlay, options: BeamOptions) -> Tree:
    """Only the overlay travels to the device."""
    device = base.state.device
    tree = Tree._make(map(torch.cat, zip(base, load_tree(overlay.added, options, device), strict=True)))
    gate_nodes = _upload(overlay.gate_nodes, device)
    tree.first_exit[gate_nodes] = _upload(overlay.first_exits, device)
    tree.end_exit[gate_nodes] = _upload(overlay.end_exits, device)
    return tree


def load_lm(lm: LeafNGram, device: torch.device) -> Lm:
    counts = lm.histories["end_entry"] - lm.histories["first_entry"]
    keys = np.repeat(np.arange(len(lm.histories), dtype=np.int64), counts) << 32 | lm.entry_leaves
    return Lm._make(_upload(array, device) for array in (*_fields(lm.histories), *_fields(lm.entries), keys))


def _fields(table: NDArray[np.void]) -> list[NDArray[Any]]:
    return [table[name] for name in table.dtype.names or ()]


def _upload(array: NDArray[Any], device: torch.device) -> Tensor:
    return torch.from_numpy(array.astype(np.int32 if array.dtype == np.uint32 else array.dtype)).to(device)


def allocate(settings: Settings, batch: int, device: torch.device) -> Work:
    def ints(*shape: int) -> Tensor:
        return torch.zeros(batch, *shape, dtype=torch.int32, device=device)

    def floats(*shape: int) -> Tensor:
        return torch.zeros(batch, *shape, dtype=torch.float32, device=device)

    def hypotheses(count: int) -> Hypotheses:
        return Hypotheses._make(floats(count) if name in _SCORES else ints(count) for name in Hypotheses._fields)

    kept = settings.hypotheses
    ends = settings.word_ends
    moves = settings.moves
    return Work(
        clock=torch.zeros(1, dtype=torch.int32, device=device),
        lengths=ints(),
        frames=ints(),
        scores=floats(STRIDE + REACH, settings.columns).fill_(-math.inf),
        pruning_scores=floats(STRIDE + REACH, settings.columns),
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
            ends=Ends._make(floats(STRIDE, ends) if name in _SCORES else ints(STRIDE, ends) for name in Ends._fields),
            nodes=ints(STRIDE, kept),
            histories=ints(STRIDE, kept),
        ),
    )


def begin(work: Work, lengths: Tensor, history: int) -> None:
    """Put one hypothesis for each recording at the start of the network."""
    work.lengths.copy_(lengths)
    for counter in (work.clock, work.frames, work.move_count):
        counter.zero_()
    frontier = work.frontier
    for field in frontier:
        field.zero_()
    frontier.node.fill_(START)
    frontier.history.fill_(history)
    frontier.leaf.fill_(NO_LEAF)
    frontier.word_end.fill_(NO_WORD_END)
    for scores in (frontier.score, frontier.pruning_score):
        scores.fill_(-math.inf).select(1, 0).zero_()
