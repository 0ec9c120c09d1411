"""The off-line work of Wu and Zheng's look-ahead: stages within a phone, and LM ranks for the arcs."""

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.space.lm_look_ahead import LeafNGram, unigram_masses
from torchdecode.search.space.network import NO_LEAF, Network, spread

RANKS = 8  # The last takes all that are further behind.
_RANK_WIDTH = 1.5  # In ln P.


def divide(network: Network, state_depths: NDArray[np.int32], dividing_state: int) -> Network:
    """Put off each phone's LM look-ahead until its dividing state (section 3.2).

    An earlier state takes its parents' leaves, and so their look-ahead. At the start of a word that is none.
    """
    nodes = network.nodes.copy()
    arcs = network.arcs
    depths = np.where(nodes["first_leaf"] < nodes["end_leaf"], state_depths[nodes["state"]], dividing_state)
    parents, numbers = spread(nodes["first_arc"], nodes["end_arc"])
    children = arcs["target"][numbers]
    for depth in range(dividing_state):
        own = (depths[children] == depth) & (nodes["first_leaf"] < nodes["end_leaf"])[parents]
        first = np.full(len(nodes), len(network.leaves), np.uint32)
        end = np.zeros(len(nodes), np.uint32)
        np.minimum.at(first, children[own], nodes["first_leaf"][parents[own]])
        np.maximum.at(end, children[own], nodes["end_leaf"][parents[own]])
        changed = depths == depth
        first = np.minimum(first, nodes["first_leaf"])
        end = np.where(end > 0, np.maximum(end, nodes["end_leaf"]), 0)
        nodes["first_leaf"][changed] = np.minimum(first, end)[changed]
        nodes["end_leaf"][changed] = end[changed]
    nodes.flags.writeable = False
    return network._replace(nodes=nodes)


def rank_arcs(network: Network, lm: LeafNGram) -> NDArray[np.uint8]:
    """Rank each node's sons, from 0, by how far their unigram probability is behind the best's (figure 2)."""
    nodes = network.nodes
    arcs = network.arcs
    targets = nodes[arcs["target"]]
    labelled = arcs["leaf"] != NO_LEAF
    first = np.where(labelled, arcs["leaf"], targets["first_leaf"])
    end = np.where(labelled, arcs["leaf"] + 1, targets["end_leaf"])
    is_word = (first < end) & (network.leaves["lm_leaf"][first] != NO_LEAF)
    scores = np.where(is_word, unigram_masses(network, lm, first, end), -np.inf)
    runs = np.unique(
        np.c_[np.r_[nodes["first_arc"], nodes["first_exit"]], np.r_[nodes["end_arc"], nodes["end_exit"]]], axis=0
    )
    owners, numbers = spread(*runs.T)
    best = np.full(len(runs), -np.inf)
    ranks = np.zeros(len(arcs), np.uint8)
    np.maximum.at(best, owners, scores[numbers])
    owners = owners[is_word[numbers]]
    numbers = numbers[is_word[numbers]]
    ranks[numbers] = np.minimum((best[owners] - scores[numbers]) // _RANK_WIDTH, RANKS - 1)
    return ranks
