"""Everything that a search reads and never changes, shared by all its recordings and threads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.topology import Topology
from torchdecode.language.lexicon import Pronunciation
from torchdecode.language.ngram import NGram
from torchdecode.network.acoustic_look_ahead import StateGraph, forget_words
from torchdecode.network.graph import ARC, LEAF, NODE, Network
from torchdecode.network.lm_look_ahead import ENTRY, HISTORY, LeafNGram, sort_by_leaf
from torchdecode.network.tree import build_network
from torchdecode.storage.arrays import Arrays

_RECORDS: dict[str, Any] = {"nodes": NODE, "arcs": ARC, "leaves": LEAF, "histories": HISTORY, "entries": ENTRY}


@dataclass(frozen=True, eq=False)
class SearchSpace:
    state_count: int
    lm: NGram
    network: Network
    leaf_ngram: LeafNGram
    state_graph: StateGraph

    @classmethod
    def from_arrays(cls, state_count: int, lm: NGram, arrays: Arrays) -> "SearchSpace":
        """Wrap what `build_arrays` made, fresh or from a file."""
        views: dict[str, NDArray[Any]] = {
            name: array.view(_RECORDS.get(name, array.dtype)) for name, array in arrays.items()
        }
        for view in views.values():
            view.flags.writeable = False  # Also the type that mapped arrays have, so kernels compile only once.
        network, leaf_ngram, graph = (
            [views[name] for name in kind._fields] for kind in (Network, LeafNGram, StateGraph)
        )
        return cls(state_count, lm, Network(*network), LeafNGram(*leaf_ngram), StateGraph(*graph))


def build_arrays(topology: Topology, lm: NGram, pronunciations: Sequence[Sequence[Pronunciation]]) -> Arrays:
    """Build a search space's arrays. `pronunciations[word]` are the ways to say the LM's word of that id."""
    network = build_network(topology, pronunciations)
    leaf_ngram = sort_by_leaf(lm, np.ascontiguousarray(network.leaves["word"]))
    return network._asdict() | leaf_ngram._asdict() | forget_words(network, topology.state_count)._asdict()
