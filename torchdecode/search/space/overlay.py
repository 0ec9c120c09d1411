"""A small network laid beside a large one, and the spare room that it goes into."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import with_room
from torchdecode.search.space.draft import Link
from torchdecode.search.space.network import ARC, CrossWord, Network, spread


class Overlay(NamedTuple):
    added: Network  # Numbered from the end of the base network.
    gate_nodes: NDArray[np.uint32]  # The base's nodes that may lead into it,
    first_exits: NDArray[np.uint32]  # and their runs of exits from now on.
    end_exits: NDArray[np.uint32]
    first_new_exits: NDArray[np.uint32]  # A run that is not sorted ends with those that lead into it.


def join(
    base: Network, cross_word: CrossWord, added: Network, ways_in: Mapping[int, Sequence[Link]], *, sorts_arcs: bool
) -> Overlay:
    """Give each run of exits that crosses one of these junctions a copy that also leads into the addition."""
    new_arcs, gates = _arcs_into(base, cross_word, added, ways_in)

    # The distinct runs of exits, by their first arcs. Only those that get a new arc are copied.
    nodes = base.nodes[cross_word.gate_nodes]
    runs, examples, node_runs = np.unique(nodes["first_exit"], return_index=True, return_inverse=True)
    new_runs = runs.searchsorted(gates["first_exit"])
    new_counts = np.bincount(new_runs, minlength=len(runs))
    changed = new_counts > 0
    old_runs, old_arcs = spread(runs, np.where(changed, nodes["end_exit"][examples], runs))

    arc_runs = np.concatenate([old_runs, new_runs])
    arcs = np.concatenate([base.arcs.take(old_arcs), new_arcs])
    arcs = arcs.take(np.lexsort((arcs["state"], arc_runs)) if sorts_arcs else arc_runs.argsort(kind="stable"))
    offsets = len(base.arcs) + len(added.arcs) + np.cumsum([0, *np.bincount(arc_runs, minlength=len(runs))])
    end_exits = np.where(changed[node_runs], offsets[node_runs + 1], nodes["end_exit"]).astype(np.uint32)
    return Overlay(
        added=added._replace(arcs=np.concatenate([added.arcs, arcs])),
        gate_nodes=cross_word.gate_nodes,
        first_exits=np.where(changed[node_runs], offsets[node_runs], nodes["first_exit"]).astype(np.uint32),
        end_exits=end_exits,
        first_new_exits=(end_exits - new_counts[node_runs]).astype(np.uint32),
    )


def _arcs_into(
    base: Network, cross_word: CrossWord, added: Network, ways_in: Mapping[int, Sequence[Link]]
) -> tuple[NDArray[np.void], NDArray[np.void]]:
    """Return an arc for each way in and each gate to its junction, and that gate."""
    links = [(junction, link.target, link.leaf) for junction in sorted(ways_in) for link in ways_in[junction]]
    junctions, targets, leaves = np.array(links, np.int64).reshape(-1, 3).T
    is_added = targets >= len(base.nodes)
    states = np.empty_like(targets)
    states[is_added] = added.nodes["state"][targets[is_added] - len(base.nodes)]
    states[~is_added] = base.nodes["state"][targets[~is_added]]

    wanted = cross_word.gates["junction"]
    gate, link = spread(junctions.searchsorted(wanted, "left"), junctions.searchsorted(wanted, "right"))
    gates = cross_word.gates[gate]
    arcs = np.zeros(len(link), ARC)
    arcs["target"] = targets[link]
    arcs["state"] = states[link]
    arcs["weight"] = gates["weight"]
    arcs["leaf"] = leaves[link]
    return arcs, gates


class OverlayBuffer:
    """A private copy of a network with room at its end. It is made once, and then each overlay replaces the last."""

    def __init__(self, base: Network) -> None:
        self._base = base
        self._tables: list[NDArray[Any]] = [with_room(table, len(table) + 1) for table in base]

    def install(self, overlay: Overlay) -> Network:
        """Return the whole network, which lasts until the next call."""
        views = []
        for number, (base, added) in enumerate(zip(self._base, overlay.added, strict=True)):
            end = len(base) + len(added)
            table = self._tables[number] = with_room(self._tables[number], end)
            table[len(base) : end] = added
            views.append(table[:end])
        network = Network(*views)
        network.nodes["first_exit"][overlay.gate_nodes] = overlay.first_exits
        network.nodes["end_exit"][overlay.gate_nodes] = overlay.end_exits
        for view in network:
            view.flags.writeable = False  # The type that kernels were compiled for.
        return network
