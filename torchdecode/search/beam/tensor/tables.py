"""What the tensor search only reads. Indices are int32 and scores float32, unless noted."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.search.core.engine import WORD_HASH_FACTOR
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.acoustic_look_ahead import StateGraph
from torchdecode.search.space.lm_look_ahead import LOOK_AHEAD_SHARE
from torchdecode.search.space.network import LOWEST_SCORE, Arc, Network, Node
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

_WIDEST_BEAM = -float(LOWEST_SCORE)  # Finite, so that what is impossible lies outside every beam.
_MOST_HYPOTHESES = 2**30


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
    final: Tensor
    static_look_ahead: Tensor
    arc_target: Tensor
    arc_state: Tensor
    arc_weight: Tensor
    arc_leaf: Tensor
    leaf_word: Tensor
    leaf_lm_leaf: Tensor
    leaf_score: Tensor
    leaf_penalty: Tensor  # That of its kind, and its boost.

    @classmethod
    def of(cls, network: Network, options: BeamOptions, device: torch.device) -> "Tree":
        leaves = network.leaves
        arrays = {
            **{name: network.nodes[name] for name in Node._fields},
            **{f"arc_{name}": network.arcs[name] for name in Arc._fields},
            **{f"leaf_{name}": leaves[name] for name in ("word", "lm_leaf", "score")},
            "leaf_penalty": np.array(options.penalties, np.float32)[leaves["kind"]] + leaves["boost"],
            "final": network.finals,
            "static_look_ahead": network.static_look_aheads,
        }
        return cls(**{name: _upload(array, device) for name, array in arrays.items()})

    def with_overlay(self, overlay: Overlay, options: BeamOptions) -> "Tree":
        """Only the overlay travels to the device."""
        device = self.state.device
        tree = Tree._make(map(torch.cat, zip(self, Tree.of(overlay.added, options, device), strict=True)))
        gate_nodes = _upload(overlay.gate_nodes, device)
        tree.first_exit[gate_nodes] = _upload(overlay.first_exits, device)
        tree.end_exit[gate_nodes] = _upload(overlay.end_exits, device)
        return tree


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
    finish: Tensor

    @classmethod
    def of(cls, space: SearchSpace, device: torch.device) -> "Lm":
        histories, leaves, entries = space.leaf_ngram
        counts = histories["end_entry"] - histories["first_entry"]
        keys = np.repeat(np.arange(len(histories), dtype=np.int64), counts) << 32 | leaves
        fields = [table[name] for table in (histories, entries) for name in table.dtype.names or ()]
        return cls._make(_upload(array, device) for array in (*fields, keys, space.finishes))


class StateLinks(NamedTuple):
    """The same for `StateGraph`."""

    stay: Tensor
    leave: Tensor
    closing: Tensor
    sources: Tensor  # (link,)
    targets: Tensor  # (link,)

    @classmethod
    def of(cls, graph: StateGraph, states: int, device: torch.device) -> "StateLinks":
        targets, sources = np.divmod(np.unique(graph.successors() * states + graph.predecessors), states)
        by_state = (array[:states] for array in (graph.stay, graph.leave, graph.closing))
        links = sources.astype(np.int32), targets.astype(np.int32)
        return cls._make(_upload(array, device) for array in (*by_state, *links))


class Rules(NamedTuple):
    lm_weight: float
    look_ahead_weight: float
    beam: float
    word_beam: float
    graph_beam: float
    max_hypotheses: int
    sum_alignments: int
    word_hash_factor: int  # 0 unless sentences are tracked, which keeps every word hash 0.
    barring: int  # Joined to a node's state by OR, it gives the state that the node's arcs must not lead to.
    order: int
    start: int  # The LM's first history.

    @classmethod
    def of(cls, space: SearchSpace, options: BeamOptions) -> "Rules":
        return cls(
            lm_weight=float(options.lm_weight),
            look_ahead_weight=float(options.lm_weight * LOOK_AHEAD_SHARE),
            beam=min(float(options.beam), _WIDEST_BEAM),
            word_beam=min(float(options.word_beam), _WIDEST_BEAM),
            graph_beam=min(float(options.graph_beam), _WIDEST_BEAM),
            max_hypotheses=int(min(options.max_hypotheses, _MOST_HYPOTHESES)),
            sum_alignments=int(options.sum_alignments),
            word_hash_factor=WORD_HASH_FACTOR * options.tracks_sentences,
            barring=0 if space.bars_repeats else -1,
            order=max(space.lm.order, 2),
            start=int(space.lm.start()),
        )


class Tables(NamedTuple):
    tree: Tree
    lm: Lm
    rules: Rules
    links: StateLinks | None  # For the acoustic look-ahead.

    @classmethod
    def of(cls, space: SearchSpace, options: BeamOptions, device: torch.device) -> "Tables":
        tree = Tree.of(space.network, options, device)
        return cls(tree, Lm.of(space, device), Rules.of(space, options), _links(space, device))

    def with_overlay(self, space: SearchSpace, options: BeamOptions, overlay: Overlay) -> "Tables":
        return self._replace(tree=self.tree.with_overlay(overlay, options), links=_links(space, self.device))

    @property
    def device(self) -> torch.device:
        return self.tree.state.device


def _links(space: SearchSpace, device: torch.device) -> StateLinks | None:
    return StateLinks.of(space.state_graph, space.units.columns, device) if space.state_graph else None


def _upload(array: NDArray[Any], device: torch.device) -> Tensor:
    return torch.from_numpy(array.astype(np.int32 if array.dtype == np.uint32 else array.dtype)).to(device)
