"""Small random word graphs, and all their paths."""

import itertools

import numpy as np

from torchdecode.results.lattice.arcs import ARC
from torchdecode.results.lattice.word_graph import connect


def random_graph(seed, words=("a", "b", "c")):
    random = np.random.default_rng(seed)
    nodes = int(random.integers(2, 7))
    pairs = [*itertools.pairwise(range(nodes)), *itertools.combinations(range(nodes), 2)] * 2
    kept = [pair for number, pair in enumerate(pairs) if number < nodes - 1 or random.random() < 0.4]
    arcs = [(*pair, random.integers(-1, len(words)), *random.uniform(-3, 0, 3), random.integers(2)) for pair in kept]
    return connect(np.arange(nodes) / 4, np.array(arcs, ARC), words, random.choice([0.5, 7.5]))


def all_paths(graph, node=0):
    """Yield each path's arcs."""
    if node == len(graph.times) - 1:
        yield []
    for arc in np.flatnonzero(graph.arcs["source"] == node).tolist():
        yield from ([arc, *rest] for rest in all_paths(graph, graph.arcs["target"][arc]))


def text_of(graph, path):
    return " ".join(graph.words[word] for word in graph.arcs["word"][path] if word >= 0)


def score_of(graph, path):
    return sum(a + graph.lm_weight * (lm + said) + penalty for *_, a, lm, said, penalty in graph.arcs[path].tolist())
