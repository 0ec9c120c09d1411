"""Finds the best path through a known text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.units import Units
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.ctc import TokenGraph
from torchdecode.search.forced.hmm import SentenceGraph
from torchdecode.search.forced.text_graph import StateOwner, TextGraph
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass


class ForcedPath(NamedTuple):
    """What each frame of the best path belongs to."""

    owners: list[StateOwner]
    columns: list[int]


def text_graph(units: Units, words: Sequence[SpokenWord]) -> TextGraph:
    if isinstance(units, Tokens):
        return TokenGraph(units, words)
    assert isinstance(units, Topology)
    return SentenceGraph(units, words)


def force_align(text: TextGraph, scores: ScoreBatch) -> ForcedPath | None:
    """Align one recording's scores. Return None if it is too short for the text."""
    forward = ForwardPass(Graphs.pad([text.graph]), scores, log_sum=False)
    if forward.score.item() == -math.inf:
        return None
    states = forward.best_path()[0, : scores.frames].tolist()
    return ForcedPath([text.owners[state] for state in states], [text.graph.labels[state] for state in states])
