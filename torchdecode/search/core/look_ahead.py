"""The switches of Wu and Zheng, "Reducing Time-Synchronous Beam Search Effort Using Stage Based Look-Ahead and
Language Model Rank Based Pruning". Some change only the network. The others are filters, which engines apply.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.errors import ArgumentError
from torchdecode.search.options import BeamOptions, SearchOptions
from torchdecode.search.space.lm_look_ahead import LeafNGram, unigram_masses
from torchdecode.search.space.network import NO_LEAF, Network, spread
from torchdecode.search.space.space import SearchSpace

PHONEME_FRAMES = 8  # About the length of an average phone.
RANKS = 8  # The last takes all that are further behind.
_RANK_WIDTH = 1.5  # In ln P.


class Filters(NamedTuple):
    state_phones: NDArray[np.int32]
    state_depths: NDArray[np.int32]  # Each tied state's place in its phone.
    ranks: NDArray[np.uint8]  # (arc,) Those of hotwords lie beyond it, and count as 0.
    rank_step: np.float32
    state_beams: tuple[np.float32, np.float32]  # The two tiers of HMM state look-ahead,
    leaders: NDArray[np.float32]  # and scratch space for each depth that it checks.
    startable: NDArray[np.bool_]  # (frame, phone) for the frames being searched, or empty if all are

    @classmethod
    def of(cls, space: SearchSpace, options: BeamOptions) -> "Filters | None":
        if not options.filters:
            return None
        topology = space.hmm_topology
        looks_at_states = min(options.state_beam, options.state_path_beam) < math.inf
        checked_depths = int(options.dividing_state) or topology.depth
        return cls(
            state_phones=topology.state_phones,
            state_depths=topology.state_depths,
            ranks=np.zeros(0, np.uint8) if space.arc_ranks is None else space.arc_ranks,
            rank_step=np.float32(options.rank_step),
            state_beams=(np.float32(options.state_beam), np.float32(options.state_path_beam)),
            leaders=np.empty(checked_depths if looks_at_states else 0, np.float32),
            startable=np.zeros((0, 0), bool),
        )


def adapted(space: SearchSpace, options: SearchOptions) -> SearchSpace:
    """Return the space as a search with these options walks it."""
    if options.spelling_weight != 1:
        space = space.with_spelling_weight(options.spelling_weight)
    if isinstance(options, BeamOptions) and options.rank_step:
        space = dataclasses.replace(space, arc_ranks=rank_arcs(space.network, space.leaf_ngram))
    if options.dividing_state:
        topology = space.hmm_topology
        if options.dividing_state >= topology.depth:
            limit = f"below a phone's {topology.depth} states"
            raise ArgumentError(f"dividing_state must be {limit}, got {options.dividing_state}")
        network = divide(space.network, topology.state_depths, int(options.dividing_state))
        space = dataclasses.replace(space, network=network)
    if not options.acoustic_look_ahead:
        space = dataclasses.replace(space, state_graph=None)
    if options.lm_look_ahead != "full" or space.outside_lm:
        space = space.with_unigram_look_ahead(0 if options.lm_look_ahead == "none" else options.lm_weight)
    return space


def startable_phones(topology: Topology, scores: NDArray[np.float32], beam: float) -> NDArray[np.bool_]:
    """Phoneme look-ahead (section 2.3): return (frame, phone), whether it is worth starting there.

    Each phone's context-free HMM is aligned to the frames from there on. One that ends early leaves the rest of them
    to the best state of any phone.
    """
    phones = len(topology.phones)
    transitions = topology.transitions[topology.unit_matrix[:phones]].transpose(1, 2, 0)  # (from, to, phone)
    emissions = np.pad(scores[:, topology.unit_states[:phones].T], ((0, PHONEME_FRAMES), (0, 0), (0, 0)))
    arriving = np.full((len(scores), *transitions.shape[1:]), -np.inf, np.float32)  # Its last depth is having ended.
    arriving[:, 0] = 0
    for ahead in range(PHONEME_FRAMES):
        own = emissions[ahead : ahead + len(scores)]
        inside = arriving[:, :-1] + own
        ended = arriving[:, -1] + own.max(axis=(1, 2))[:, None]
        arriving = (inside[:, :, None] + transitions).max(axis=1)
        np.maximum(arriving[:, -1], ended, out=arriving[:, -1])
    fits = arriving.max(axis=1)
    startable: NDArray[np.bool_] = fits >= fits.max(axis=1, keepdims=True, initial=-np.inf) - beam
    return startable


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
