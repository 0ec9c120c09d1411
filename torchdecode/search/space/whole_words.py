"""Keeps a hotword from pruning the longer words that begin like it.

After a CTC hotword's last token, the word may yet go on. So its path waits in copies of the nodes between words, whose
look-ahead withholds most of the boost until a space or the next word comes.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.space.network import NO_LEAF, NODE, Network, Node
from torchdecode.search.space.overlay import Overlay

_Run = tuple[int, int]


def withholding_boosts(base: Network, overlay: Overlay, blank: int, largest_advance: float) -> Overlay:
    added = overlay.added
    arcs = added.arcs.copy()
    is_added = arcs["leaf"] >= len(base.leaves)
    boosts = np.zeros(len(arcs))
    boosts[is_added] = added.leaves["boost"][arcs["leaf"][is_added] - len(base.leaves)]
    completing = np.flatnonzero(boosts > largest_advance)

    copies = _Copies(base, overlay, arcs, blank)
    pairs = zip(arcs["target"][completing].tolist(), boosts[completing].tolist(), strict=True)
    # Rounding lets boosts that are alike share their copies.
    arcs["target"][completing] = [copies.node(end, math.ceil(boost - largest_advance)) for end, boost in pairs]
    return overlay._replace(added=copies.after(added))


class _Copies:
    def __init__(self, base: Network, overlay: Overlay, added_arcs: NDArray[np.void], blank: int) -> None:
        self._base = base
        self._added_arcs = added_arcs
        self._blank = blank
        self._overlay = overlay
        self._first_node = len(base.nodes) + len(overlay.added.nodes)
        self._end_arc = len(base.arcs) + len(added_arcs)
        self._nodes: dict[tuple[int, int], int] = {}  # By the original, and what is withheld.
        self._rows: list[Node] = []
        self._runs: dict[tuple[_Run, int], _Run] = {}

    def node(self, original: int, withheld: int) -> int:
        if (original, withheld) not in self._nodes:
            place = self._nodes[original, withheld] = len(self._rows)
            self._rows.append(row := self._row(original))
            arcs, exits = (row.first_arc, row.end_arc), (row.first_exit, row.end_exit)
            self._rows[place] = Node(row.state, row.loop, *self._run(arcs, withheld), *self._run(exits, withheld))
        return self._first_node + self._nodes[original, withheld]

    def after(self, added: Network) -> Network:
        """Return the addition with the copies at its end. Only now is it known where all its own arcs lead."""
        runs = []
        for run, withheld in self._runs:
            arcs = self._arcs(run).copy()
            waiting = self._waiting(arcs)
            arcs["target"][waiting] = [self.node(blank, withheld) for blank in arcs["target"][waiting].tolist()]
            runs.append(arcs)
        originals, amounts = np.array(list(self._nodes), np.int64).reshape(-1, 2).T
        return added._replace(
            nodes=np.concatenate([added.nodes, np.array(list(map(tuple, self._rows)), NODE)], dtype=NODE),
            arcs=np.concatenate([self._added_arcs, *runs]),
            finals=np.r_[added.finals, self._base.finals[originals]],
            static_look_aheads=np.r_[added.static_look_aheads, -amounts.astype(np.float32)],
        )

    def _row(self, node: int) -> Node:
        """Return a node of the base, with the exits that the overlay gives it."""
        row = Node._make(self._base.nodes[node].item())
        _, gates, first_exits, end_exits, _ = self._overlay
        place = gates.searchsorted(np.uint32(node))
        if place == len(gates) or gates[place] != node:
            return row
        return row._replace(first_exit=first_exits.item(place), end_exit=end_exits.item(place))

    def _run(self, run: _Run, withheld: int) -> _Run:
        if (run, withheld) not in self._runs:
            arcs = self._arcs(run)
            self._runs[run, withheld] = self._end_arc, self._end_arc + len(arcs)
            self._end_arc += len(arcs)
            for blank in arcs["target"][self._waiting(arcs)].tolist():
                self.node(blank, withheld)
        return self._runs[run, withheld]

    def _arcs(self, run: _Run) -> NDArray[np.void]:
        first, end = run
        offset = len(self._base.arcs)
        return self._base.arcs[first:end] if first < offset else self._added_arcs[first - offset : end - offset]

    def _waiting(self, arcs: NDArray[np.void]) -> Any:
        return (arcs["state"] == self._blank) & (arcs["leaf"] == NO_LEAF)
