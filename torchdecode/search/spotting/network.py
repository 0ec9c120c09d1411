"""The keywords' graphs, side by side in flat arrays."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Position, Topology
from torchdecode.acoustic.units import Units
from torchdecode.base.script import is_unspaced
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.columns import Extra
from torchdecode.search.forced.ctc import TokenGraph
from torchdecode.search.forced.hmm import SentenceGraph
from torchdecode.search.forced.text_graph import NO_WORD, TextGraph, Ways
from torchdecode.search.trellis.graphs import START

ARC = np.dtype([("source", np.uint32), ("weight", np.float32)])
EDGE_SECONDS = 0.3  # Of blanks, which show the edge of a word as a separator does.
_CONTEXTS = 3  # Besides silence, on each side of a phrase.


class KeywordNetwork(NamedTuple):
    """State 0 is the start. Arcs are listed by their targets, and endings by their phrases."""

    labels: NDArray[np.uint32]  # (state,)
    is_in_word: NDArray[np.bool_]  # (state,) whether its frames count towards a hit's times
    is_judged: NDArray[np.bool_]  # (state,) not in an HMM's first phone, whose true neighbour is seldom there
    first_arc: NDArray[np.uint32]  # (state + 1,)
    arcs: NDArray[np.void]
    first_ending: NDArray[np.uint32]  # (phrase + 1,)
    endings: NDArray[np.void]


def build_network(units: Units, phrases: Sequence[Sequence[SpokenWord]], frame_seconds: float) -> KeywordNetwork:
    labels = [0]
    is_in_word = [False]
    is_judged = [False]
    arcs: list[tuple[int, int, float]] = []
    endings: list[tuple[int, int, float]] = []
    for phrase, words in enumerate(phrases):
        text, exits = _phrase_graph(units, words, round(EDGE_SECONDS / frame_seconds))
        onsets = {state for state, _ in text.boundaries[0].word_entries if isinstance(units, Topology)}
        numbers = {START: START}
        for state in _leading_to(text, exits):
            numbers[state] = len(labels)
            labels.append(text.graph.labels[state])
            is_in_word.append(text.owners[state].word != NO_WORD)
            is_judged.append(text.owners[state].first_state not in onsets)
        arcs += ((numbers[to], numbers[of], weight) for of, to, weight in text.graph.arcs if {of, to} <= numbers.keys())
        endings += ((phrase, numbers[state], weight) for state, weight in exits)
    return KeywordNetwork(
        np.array(labels, np.uint32),
        np.array(is_in_word),
        np.array(is_judged),
        *_listed(arcs, len(labels)),
        *_listed(endings, len(phrases)),
    )


def _phrase_graph(units: Units, words: Sequence[SpokenWord], edge_frames: int) -> tuple[TextGraph, Ways]:
    """Return a graph that starts right at the first word, and its ways out of the last."""
    text: TextGraph
    if isinstance(units, Topology):
        text = SentenceGraph(units, words, *_usual_neighbours(units, words))
    else:
        assert isinstance(units, Tokens)
        text = TokenGraph(units, [word._replace(may_differ=False) for word in words])
    first, last = text.boundaries[0], text.boundaries[-1]
    outside = {START, *(state for state, _ in first.pause_exits)}
    text.graph.arcs = [arc for arc in text.graph.arcs if arc[0] not in outside]

    entries: Ways = [(START, 0.0)]
    exits = last.word_exits
    if isinstance(units, Tokens) and units.shows_spaces:  # So that "cat" is not found in "scatter".
        if not (units.marks_starts or is_unspaced(words[0].text[0])):
            entries = _add_word_edge(text, units, entries, edge_frames)
        if not (units.marks_ends or is_unspaced(words[-1].text[-1])):
            exits = _add_word_edge(text, units, exits, edge_frames)
    text.connect(entries, first.word_entries)
    return text, exits


def _usual_neighbours(topology: Topology, words: Sequence[SpokenWord]) -> tuple[list[int], list[int]]:
    """Return a few phones for each side, which give the edge phone the HMMs that most neighbours would."""
    first, last = words[0].variants[0].sounds, words[-1].variants[0].sounds
    speech = [phone for phone in range(len(topology.phones)) if phone not in topology.fillers]
    before = {one: topology.hmm(one, first[0], first[:2][-1], Position.of(0, len(first))) for one in speech}
    after = {one: topology.hmm(last[-2:][0], last[-1], one, Position.of(len(last) - 1, len(last))) for one in speech}

    def usual(hmms: dict[int, object]) -> list[int]:
        examples = {hmm: phone for phone, hmm in hmms.items()}
        return [examples[hmm] for hmm, _ in Counter(hmms.values()).most_common(_CONTEXTS)]

    return usual(dict(before)), usual(dict(after))


def _add_word_edge(text: TextGraph, tokens: Tokens, before: Ways, frames: int) -> Ways:
    """Add a token that parts words, with any blanks around it, or else a pause. Return the ways out."""
    gaps = [[(text.add_state(Extra.GAP.of(tokens)), 0.0)] for _ in range(frames)]
    edge = [(text.add_state(Extra.WORD_EDGE.of(tokens)), 0.0)]
    for source, gap in zip([before, *gaps], gaps, strict=False):
        text.connect(source, gap)
        text.connect(source, edge)
    text.connect(edge + gaps[-1], gaps[-1])
    return edge + gaps[-1]


def _leading_to(text: TextGraph, exits: Ways) -> list[int]:
    sources: dict[int, list[int]] = {}
    for source, target, _ in text.graph.arcs:
        sources.setdefault(target, []).append(source)
    found = {START}
    waiting = [state for state, _ in exits]
    while waiting:
        if (state := waiting.pop()) not in found:
            found.add(state)
            waiting += sources.get(state, ())
    return sorted(found - {START})


def _listed(rows: list[tuple[int, int, float]], owners: int) -> tuple[NDArray[np.uint32], NDArray[np.void]]:
    """Sort rows of an owner, a source and a weight. Return where each owner's begin, and the arcs."""
    rows.sort()
    firsts = np.searchsorted([row[0] for row in rows], np.arange(owners + 1)).astype(np.uint32)
    return firsts, np.array([row[1:] for row in rows], ARC)
