"""The beam search in plain Python: the definition that the other engines are tested against.

It is Viterbi decoding by token passing. A hypothesis is the best path so far into one (LM history, node) pair, which
is the same as a state in that history's copy of the lexical tree. With Q for its score, each frame computes

    Q(t, history, node) = emission(t, node) + max over the ways into the node of
                          Q(t - 1, source) + transition + LM score + the change in LM look-ahead

for the hypotheses that survive pruning. Equation numbers are those of Wu and Zheng, "Reducing Time-Synchronous Beam
Search Effort Using Stage Based Look-Ahead and Language Model Rank Based Pruning". Start reading at `_search_frame`.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.beam.hypothesis import Frame, Hypothesis, Key, PhoneSoFar, WordEnd
from torchdecode.search.beam.reference_filters import ReferenceFilters
from torchdecode.search.core.engine import CENSUS_INTERVAL, TALLY, WORD_END, Frontier, Startable
from torchdecode.search.core.histories import histories_for
from torchdecode.search.options import BeamOptions
from torchdecode.search.space import lm_look_ahead
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD, START, Arc, Leaf, Node
from torchdecode.search.space.space import SearchSpace

_REMEMBERED_LM_STEPS = 1 << 17  # It only saves time: a hypothesis tries the same arcs for many frames.


class Beam(NamedTuple):
    """What pruning leaves of a frame."""

    survivors: list[Hypothesis]  # Best first.
    best: float  # The best pruning score.
    width: float  # How far behind that the survivors may be. The limit on their number can narrow it.


class LmStep(NamedTuple):
    """What the LM makes of one arc."""

    score: float  # Weighted, and with any penalty.
    history: int  # After the arc.
    word: int  # The one that the arc reveals, or NO_WORD.
    look_ahead: float  # At the arc's target.


class ReferenceEngine:
    def __init__(self, space: SearchSpace, options: BeamOptions) -> None:
        self.space = space
        self.options = options
        self.histories = histories_for(space)
        self.tally = np.zeros(1, TALLY)
        self._filters = ReferenceFilters(space, options) if options.filters else None
        self._lm_step = functools.lru_cache(_REMEMBERED_LM_STEPS)(self._compute_lm_step)

    def begin(self) -> None:
        self.tally.fill(0)
        if self.histories.begin():
            self._lm_step.cache_clear()
        self._hypotheses = [Hypothesis(history=self.histories.start, node=START)]
        self._word_ends: list[WordEnd] = []

    def advance(
        self, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32], startable: Startable = None
    ) -> bool:
        for time in range(len(scores)):
            phones = None if startable is None else startable[time]
            if not self._search_frame(Frame(scores[time].tolist(), pruning_scores[time].tolist(), phones)):
                return False
        return True

    def frontier(self) -> Frontier:
        last = [self._close(hypothesis) for hypothesis in self._hypotheses]
        return Frontier(
            word_ends=np.array(self._word_ends + last, WORD_END),
            word_hashes=np.array([hypothesis.word_hash for hypothesis in self._hypotheses]),
            look_aheads=np.array([hypothesis.look_ahead for hypothesis in self._hypotheses]),
        )

    def _search_frame(self, frame: Frame) -> bool:
        """Prune, expand and recombine: equations 1 and 2. Return whether any hypothesis can explain the frame."""
        beam = self._prune()
        word_ends_before = len(self._word_ends)

        # Each survivor may stay where it is. The best that does sets a bar for those that move.
        best_ways = {source.key: self._stay(source, frame) for source in beam.survivors}
        best_stay = max(stayed.pruning_score for stayed in best_ways.values())
        cutoff = max(best_stay - beam.width, float(LOWEST_SCORE))

        for source, arc in self._departures(beam, frame):
            if moved := self._move(source, arc, frame, cutoff):
                self._recombine(best_ways, moved)

        possible = [way for way in best_ways.values() if way.pruning_score >= float(LOWEST_SCORE)]
        if not possible:
            return False
        self._count(beam, word_ends=len(self._word_ends) - word_ends_before)
        self._hypotheses = self._filters.look_at_states(possible) if self._filters else possible
        return True

    def _prune(self) -> Beam:
        """Apply beam pruning, and then histogram pruning: the limit on the number of hypotheses."""
        ranked = sorted(self._hypotheses, key=lambda hypothesis: -hypothesis.pruning_score)
        best = ranked[0].pruning_score
        survivors = [hypothesis for hypothesis in ranked if hypothesis.pruning_score >= best - self.options.beam]
        if len(survivors) <= self.options.max_hypotheses:
            return Beam(survivors, best, width=self.options.beam)
        survivors = survivors[: int(self.options.max_hypotheses)]
        return Beam(survivors, best, width=best - survivors[-1].pruning_score)

    def _stay(self, source: Hypothesis, frame: Frame) -> Hypothesis:
        """Take the node's self-loop."""
        node = self._node(source.node)
        score = source.score + node.loop
        return source._replace(
            score=score + frame.scores[node.state],
            pruning_score=score + frame.pruning_scores[node.state],
            phone=source.phone.extended(node.loop, frame.scores[node.state]),
        )

    def _departures(self, beam: Beam, frame: Frame) -> Iterator[tuple[Hypothesis, Arc]]:
        """Yield each arc that a survivor may take: first those within its word, and then those that leave it."""
        for source in beam.survivors:
            node = self._node(source.node)
            for _, arc in self._allowed_arcs(source, range(node.first_arc, node.end_arc), beam, frame):
                yield source, arc
        for source in beam.survivors:
            node = self._node(source.node)
            exits = range(node.first_exit, node.end_exit)
            if exits and source.pruning_score >= beam.best - self.options.word_beam:
                between_words = self._end_word(source)
                for number, arc in self._allowed_arcs(source, exits, beam, frame):
                    yield between_words._replace(entry=number), arc

    def _allowed_arcs(self, source: Hypothesis, numbers: range, beam: Beam, frame: Frame) -> Iterator[tuple[int, Arc]]:
        own_state = self._node(source.node).state
        behind = beam.best - source.pruning_score
        arcs = map(Arc._make, self.space.network.arcs[numbers.start : numbers.stop].tolist())
        for number, arc in zip(numbers, arcs, strict=True):
            if self.space.bars_repeats and arc.state == own_state:
                continue  # In CTC, a token that follows itself is still the same one.
            if self._filters and not self._filters.allow(number, arc, behind, beam.width, frame):
                continue
            yield number, arc

    def _end_word(self, hypothesis: Hypothesis) -> Hypothesis:
        """Leave a back-pointer, from which the words are traced at the end."""
        self._word_ends.append(self._close(hypothesis))
        return hypothesis._replace(leaf=NO_LEAF, word_end=len(self._word_ends) - 1)

    def _close(self, hypothesis: Hypothesis) -> WordEnd:
        return WordEnd(
            previous=hypothesis.word_end,
            entry=hypothesis.entry,
            leaf=hypothesis.leaf,
            node=hypothesis.node,
            history=hypothesis.history,
            frame=self.tally["frames"].item(),
            score=hypothesis.score - hypothesis.look_ahead,
        )

    def _move(self, source: Hypothesis, arc: Arc, frame: Frame, cutoff: float) -> Hypothesis | None:
        """Take an arc, unless that falls below the cutoff."""
        score = source.score + arc.weight
        if score + frame.pruning_scores[arc.state] < cutoff:
            return None  # Hopeless even if its word were certain, so spare the LM.

        lm = self._lm_step(source.history, arc.target, arc.leaf)
        score = score + lm.score + lm.look_ahead - source.look_ahead  # Equations 3 and 4.
        if score + frame.pruning_scores[arc.state] < cutoff:
            return None

        emission = frame.scores[arc.state]
        in_same_phone = self._filters and self._filters.continues_a_phone(arc.state)
        moved = source._replace(
            history=lm.history,
            node=arc.target,
            score=score + emission,
            pruning_score=score + frame.pruning_scores[arc.state],
            look_ahead=lm.look_ahead,
            leaf=source.leaf if arc.leaf == NO_LEAF else arc.leaf,
            phone=source.phone.extended(arc.weight, emission) if in_same_phone else PhoneSoFar(emission, frames=1),
        )
        return moved if lm.word == NO_WORD else self._say(moved, lm.word)

    def _say(self, hypothesis: Hypothesis, word: int) -> Hypothesis:
        if not self.options.tracks_sentences:
            return hypothesis
        return hypothesis._replace(word_hash=hash((hypothesis.word_hash, word)))

    def _recombine(self, best_ways: dict[Key, Hypothesis], new: Hypothesis) -> None:
        """Paths with the same key have the same future, so one hypothesis can stand for them all."""
        earlier = best_ways.get(new.key)
        best_ways[new.key] = self._merge(earlier, new) if earlier else new

    def _merge(self, earlier: Hypothesis, later: Hypothesis) -> Hypothesis:
        better = later if later.score > earlier.score else earlier
        if not self.options.sum_alignments:
            return better
        gain = float(np.logaddexp(earlier.score, later.score)) - better.score
        return better._replace(score=better.score + gain, pruning_score=better.pruning_score + gain)

    def _compute_lm_step(self, history: int, target: int, leaf_number: int) -> LmStep:
        options = self.options
        score, word = 0.0, NO_WORD
        if leaf_number != NO_LEAF:  # The arc reveals a word, a filler or a token's text, which gets its true score.
            leaf = Leaf._make(self.space.network.leaves[leaf_number].item())
            word, word_score = leaf.word, 0.0
            if leaf.lm_leaf != NO_LEAF:
                word_score, history = self.histories.score(history, leaf.lm_leaf)
            score = options.weigh(word_score + leaf.score) + options.penalties[leaf.kind] + leaf.boost

        node = self._node(target)
        if node.first_leaf == node.end_leaf:  # The word is known already, or the LM does not look ahead here.
            return LmStep(score, history, word, float(self.space.network.static_look_aheads[target]))

        # The word is one of the leaves below the node: pay in advance for all of them together.
        lm = self.space.leaf_ngram
        backoff_weight, history = lm_look_ahead.shorten(lm, history, node.first_leaf, node.end_leaf)
        bound = lm_look_ahead.LOOK_AHEAD_SHARE * lm_look_ahead.bound(lm, history, node.first_leaf, node.end_leaf)
        return LmStep(score + options.weigh(backoff_weight), history, word, options.lm_weight * bound)

    def _node(self, number: int) -> Node:
        return Node._make(self.space.network.nodes[number].item())

    def _count(self, beam: Beam, word_ends: int) -> None:
        tally = self.tally[0]
        if tally["frames"] % CENSUS_INTERVAL == 0:
            tally["censuses"] += 1
            tally["nodes"] += len({survivor.node for survivor in beam.survivors})
            tally["histories"] += len({survivor.history for survivor in beam.survivors})
        tally["frames"] += 1
        tally["hypotheses"] += len(beam.survivors)
        tally["word_ends"] += word_ends
        tally["capped_frames"] += beam.width < self.options.beam
