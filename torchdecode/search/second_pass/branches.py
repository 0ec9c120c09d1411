"""The first pass's word graph, as the second pass walks it."""

from typing import NamedTuple

import numpy as np

from torchdecode.graph.arcs import forward_backward, totals
from torchdecode.search.findings import Findings

START = 0


class Branch(NamedTuple):
    leaf: int  # A word in one pronunciation, a filler or a token that is spelled out. NO_LEAF is a CTC model's pause.
    target: int


class BranchGraph(NamedTuple):
    """A node is an end time and a coarse LM history. Those from START to `end` are in order of time."""

    frames: list[int]
    branches: list[list[Branch]]

    @property
    def end(self) -> int:
        return len(self.frames) - 1


def branch_graph(findings: Findings, *, ordered: bool) -> BranchGraph:
    """ordered: put first the branches with the best backward score (section 2.1), and not the earliest."""
    segments = findings.segments.copy()
    keys = np.zeros((segments["target"].max() + 1, 2), np.int64)
    keys[segments["target"]] = np.column_stack([segments["end"], segments["history"]])
    keys[START, 1], keys[-1, 1] = -1, np.iinfo(np.int64).max  # They share their times with other nodes.
    nodes, numbers = np.unique(keys[[segments["source"], segments["target"]]].reshape(-1, 2), False, True, axis=0)
    segments["source"], segments["target"] = numbers.reshape(2, -1)
    segments = segments[np.lexsort((segments["target"], segments["source"]))]
    if ordered:
        scores = totals(segments, findings.options.lm_weight)
        backward = scores + forward_backward(segments, scores, len(nodes))[1, segments["target"]]
        segments = segments[(-backward).argsort(kind="stable")]
    branches: list[list[Branch]] = [[] for _ in nodes]
    for source, leaf, target in dict.fromkeys(segments[["source", "leaf", "target"]].tolist()):
        branches[source].append(Branch(leaf, target))
    frames = nodes[:, 0] if findings.places is None else findings.places[nodes[:, 0]]
    return BranchGraph(frames.tolist(), branches)
