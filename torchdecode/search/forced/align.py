"""Finds the best path through a known text. This is the one place where that asks for the topology."""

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
from torchdecode.search.forced.times import StateOwner
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass


class ForcedPath(NamedTuple):
    """What each frame of the best path belongs to."""

    owners: list[StateOwner]
    columns: list[int]


def force_align(units: Units, words: Sequence[SpokenWord], scores: ScoreBatch) -> ForcedPath | None:
    """Align one recording's scores. Return None if it is too short for the words."""
    sentence: TokenGraph | SentenceGraph
    if isinstance(units, Tokens):
        sentence = TokenGraph(units, words)
        scores = sentence.add_columns(scores)
    else:
        assert isinstance(units, Topology)
        sentence = SentenceGraph(units, words)
    forward = ForwardPass(Graphs.pad([sentence.graph]), scores, log_sum=False)
    if forward.score.item() == -math.inf:
        return None
    states = forward.best_path()[0, : scores.frames].tolist()
    return ForcedPath([sentence.owners[state] for state in states], [sentence.graph.labels[state] for state in states])
