"""New language scores for a lattice, or for a list of sentences."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from torchdecode.base.errors import ArgumentError
from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.language.lm.ngram import UNKNOWN, NGram
from torchdecode.results.lattice.arcs import NO_WORD
from torchdecode.results.lattice.word_graph import NoPath, WordGraph, connect
from torchdecode.results.sentence import Sentence


def rerank(sentences: Iterable[Sentence], score: Callable[[str], float], weight: float = 1.0) -> list[Sentence]:
    """Add `weight * score(text)` to each sentence's `lm_score`, and return them best first."""
    rescored = []
    for sentence in sentences:
        added = weight * float(score(sentence.text))
        if math.isnan(added):
            raise ArgumentError(f"the weighted score of {sentence.text!r} is NaN")
        rescored.append(dataclasses.replace(sentence, lm_score=sentence.lm_score + added))
    return sorted(rescored, key=lambda sentence: -sentence.score)


def rescore(graph: WordGraph, vocabulary: NGram, lm: Any, lm_weight: float) -> WordGraph:
    """Split each node by the LM's states there. `lm` has `start`, `score` and `finish`, for the vocabulary's ids."""
    unknown = vocabulary.word_ids.get(UNKNOWN)
    ids = [unknown if (found := vocabulary.find(word)) is None else found for word in graph.words]

    @functools.cache
    def score(state: Hashable, word: int) -> tuple[float, Hashable]:
        if word == NO_WORD:
            return 0.0, state
        return (vocabulary.typical_score, EMPTY_HISTORY) if ids[word] is None else lm.score(state, ids[word])

    last = len(graph.times) - 1
    rows = []
    copies: list[dict[Hashable, int]] = [{lm.start(): 0}, *({} for _ in range(last))]
    for arc, (source, target, word) in enumerate(graph.arcs[["source", "target", "word"]].tolist()):
        for state, copy in copies[source].items():
            own, following = score(state, word)
            if target == last:
                own += lm.finish(following)
                following = None
            rows.append((arc, copy, copies[target].setdefault(following, len(copies[target])), own))

    # Number the copies of all the nodes in one row, each node's side by side.
    originals, sources, targets, scores = map(np.array, zip(*rows, strict=True))
    counts = np.array([len(states) for states in copies])
    arcs = graph.arcs.take(originals)
    firsts = counts.cumsum() - counts
    arcs["source"] = firsts[arcs["source"]] + sources
    arcs["target"] = firsts[arcs["target"]] + targets
    arcs["lm"] = scores
    try:
        return connect(graph.times.repeat(counts), arcs, graph.words, lm_weight)
    except NoPath:
        raise ArgumentError("the LM rules out every sentence of the graph") from None
