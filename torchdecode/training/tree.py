"""Ties the states of triphones by decision trees, after Young, Odell and Woodland.

A set of untied states is judged by the likelihood of its frames under one Gaussian. The questions come from the data,
so that no language needs a list of phone classes. Counts are the sums (..., term) of x * x, x and 1.
"""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import Position
from torchdecode.acoustic.hmm.tying import Tying

_LEAST_FRAMES = 150  # In a tied state.
_LEAST_GAIN = 11.0  # Of a split, in nats for each feature.

_FRAMES = -1  # The last term of the counts.

Counts = NDArray[np.float64]


class Untied(NamedTuple):
    """The states that the training data has. Each field is (untied state,)."""

    position: NDArray[np.int64]
    phone: NDArray[np.int64]
    left: NDArray[np.int64]
    right: NDArray[np.int64]
    depth: NDArray[np.int64]

    @property
    def depths(self) -> int:
        return int(self.depth.max()) + 1

    def tied_by(self, tying: Tying) -> NDArray[np.int64]:
        states = np.empty_like(self.phone)
        for phone in np.unique(self.phone):
            own = self.phone == phone
            states[own] = tying.states_of(phone)[self.position[own], self.left[own], self.right[own], self.depth[own]]
        return states


class _Leaf(NamedTuple):
    phone: int
    depth: int
    sets: tuple[NDArray[np.bool_], ...]  # Its positions, left neighbours and right neighbours.
    members: NDArray[np.int64]  # Untied states.


class _Split(NamedTuple):
    """The best way to split a leaf. A heap of them has the largest gain first."""

    loss: float  # The gain, negated.
    order: int  # Among equals, the earliest goes first.
    leaf: _Leaf
    halves: list[_Leaf]


def grow_trees(untied: Untied, counts: Counts, floor: NDArray[Any], phones: int, most_states: int) -> Tying:
    """Make the split that gains most, in whichever tree, until none is worth it or there are `most_states`."""
    by_phone = np.zeros((untied.depths, phones, counts.shape[1]))
    np.add.at(by_phone, (untied.depth, untied.phone), counts)
    classes = np.unique(np.concatenate([_clusters(own, floor) for own in by_phone]), axis=0)
    classes = classes[abs(2 * classes.sum(axis=1) - phones).argsort(kind="stable")]  # Ties go to broad ones.
    places = np.array([[place & edge > 0 for place in Position] for edge in (Position.FIRST, Position.LAST)])
    questions = [(untied.position, places), (untied.left, classes), (untied.right, classes)]
    waiting: list[_Split] = []
    order = itertools.count()

    def add(leaf: _Leaf) -> None:
        gain, halves = _best_split(leaf, questions, counts[leaf.members], floor)
        heapq.heappush(waiting, _Split(-gain, next(order), leaf, halves))

    for phone, depth, *sets in zip(*Tying.monophones(phones, untied.depths), strict=True):
        add(_Leaf(phone, depth, tuple(sets), np.flatnonzero((untied.phone == phone) & (untied.depth == depth))))
    while len(waiting) < most_states and -waiting[0].loss > _LEAST_GAIN * len(floor):
        for half in heapq.heappop(waiting).halves:
            add(half)

    def commonest_first(leaf: _Leaf) -> tuple[int, int, float]:
        return leaf.phone, leaf.depth, -counts[leaf.members, _FRAMES].sum()

    leaves = sorted((split.leaf for split in waiting), key=commonest_first)
    states = [(leaf.phone, leaf.depth, *leaf.sets) for leaf in leaves]
    return Tying._make(map(np.array, zip(*states, strict=True)))


def _best_split(
    leaf: _Leaf, questions: list[tuple[NDArray[np.int64], NDArray[np.bool_]]], counts: Counts, floor: NDArray[Any]
) -> tuple[float, list[_Leaf]]:
    best = 0.0
    halves: list[_Leaf] = []
    whole = counts.sum(axis=0)
    for subject, (values, sets) in enumerate(questions):
        answers = sets[:, values[leaf.members]]  # (question, member)
        yes = answers @ counts
        gains = _likelihood(yes, floor) + _likelihood(whole - yes, floor) - _likelihood(whole, floor)
        gains[np.minimum(yes[:, _FRAMES], whole[_FRAMES] - yes[:, _FRAMES]) < _LEAST_FRAMES] = 0
        question = gains.argmax()
        if gains[question] > best:
            best = gains[question]
            halves = []
            for answer in (True, False):
                narrowed = list(leaf.sets)
                narrowed[subject] = leaf.sets[subject] & (sets[question] == answer)
                halves.append(leaf._replace(sets=tuple(narrowed), members=leaf.members[answers[question] == answer]))
    return best, halves


def _clusters(counts: Counts, floor: NDArray[Any]) -> NDArray[np.bool_]:
    """Keep merging the two sets of phones that lose least by it. Return every set on the way, (set, phone)."""
    sets = np.eye(len(counts), dtype=bool)
    counts = counts / counts[:, -1:].clip(min=1)  # Rare phones count as much.
    found = list(sets.copy())
    while len(sets) > 2:
        own = _likelihood(counts, floor)
        losses = own[:, None] + own - _likelihood(counts[:, None] + counts, floor)
        losses[np.tril_indices(len(sets))] = np.inf
        kept, merged = np.unravel_index(losses.argmin(), losses.shape)
        sets[kept] = sets[kept] | sets[merged]
        counts[kept] = counts[kept] + counts[merged]
        found.append(sets[kept].copy())
        sets = np.delete(sets, merged, axis=0)
        counts = np.delete(counts, merged, axis=0)
    return np.array(found)


def _likelihood(counts: Counts, floor: NDArray[Any]) -> Any:
    """Leave out what is the same for every frame."""
    squares, means = np.split(counts[..., :-1] / counts[..., -1:].clip(min=1e-9), 2, axis=-1)
    return -0.5 * counts[..., _FRAMES] * np.log(np.maximum(squares - means**2, floor)).sum(axis=-1)
