"""The beam search in plain Python: the definition that the other engines are tested against.

A hypothesis is an (LM history, node) pair, which is the same as a state in that history's copy of the tree. Equation
numbers are those of Wu and Zheng, "Reducing Time-Synchronous Beam Search Effort Using Stage Based Look-Ahead and
Language Model Rank Based Pruning".
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.core.engine import CENSUS_INTERVAL, NO_WORD_END, TALLY, WORD_END, Frontier, Startable
from torchdecode.search.core.histories import histories_for
from torchdecode.search.core.look_ahead import Filters
from torchdecode.search.options import BeamOptions
from torchdecode.search.space import lm_look_ahead
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD, START
from torchdecode.search.space.space import SearchSpace

_REMEMBERED_STEPS = 1 << 17


class Hypothesis(NamedTuple):
    history: int
    node: int
    word_hash: int  # A hash of its words, if the options track sentences.
    score: float  # Includes `look_ahead`.
    look_ahead: float  # The LM score paid in advance for the word under way.
    pruning_score: float  # The score plus the acoustic look-ahead: what pruning goes by.
    leaf: int  # The word under way, once it is known.
    word_end: int
    entry: int  # The arc by which it left that word end.
    phone: tuple[float, int] = (0.0, 0)  # The acoustic score and the frames of the phone so far.
    sentences: tuple[tuple[float, int], ...] = ((0.0, 0),)  # For `top_n`: word sequences, and how far behind each is.


class ReferenceEngine:
    def __init__(self, space: SearchSpace, options: BeamOptions) -> None:
        self.space, self.options = space, options
        self.histories, self.tally = histories_for(space), np.zeros(1, TALLY)
        self._nodes, self._arcs = space.network.nodes, space.network.arcs
        self._filters = Filters.of(space, options)
        self._lm_step = functools.lru_cache(_REMEMBERED_STEPS)(self._compute_lm_step)

    def begin(self) -> None:
        self.tally[:] = 0
        if self.histories.begin():
            self._lm_step.cache_clear()
        self._hypotheses = [Hypothesis(self.histories.start, START, 0, 0.0, 0.0, 0.0, NO_LEAF, NO_WORD_END, 0)]
        self._word_ends: list[tuple[float, ...]] = []

    def advance(
        self, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32], startable: Startable = None
    ) -> bool:
        for frame, (frame_scores, frame_pruning_scores) in enumerate(zip(scores, pruning_scores, strict=True)):
            survivors, best, width = self._prune()
            self._best, self._startable = best, None if startable is None else startable[frame]
            ending = [survivor for survivor in survivors if self._may_end_word(survivor, best)]
            extended = self._extend(survivors, ending, width, frame_scores.tolist(), frame_pruning_scores.tolist())
            if not extended:
                return False
            self._count(survivors, len(ending), capped=width < self.options.beam)
            self._hypotheses = self._look_at_states(self._filters, extended) if self._filters else extended
        return True

    def frontier(self) -> Frontier:
        word_ends = np.array([*self._word_ends, *map(self._close, self._hypotheses)], WORD_END)
        word_hashes, look_aheads = zip(*((one.word_hash, one.look_ahead) for one in self._hypotheses), strict=True)
        return Frontier(word_ends, np.array(word_hashes), np.array(look_aheads))

    def _prune(self) -> tuple[list[Hypothesis], float, float]:
        """Apply the beam and the histogram limit. Return the survivors, the best pruning score and the beam's real width."""
        ranked = sorted(self._hypotheses, key=lambda hypothesis: -hypothesis.pruning_score)
        best, width = ranked[0].pruning_score, self.options.beam
        survivors = [hypothesis for hypothesis in ranked if hypothesis.pruning_score >= best - width]
        if len(survivors) > self.options.max_hypotheses:
            survivors = survivors[: int(self.options.max_hypotheses)]
            width = best - survivors[-1].pruning_score
        return survivors, best, width

    def _may_end_word(self, hypothesis: Hypothesis, best: float) -> bool:
        node = self._nodes[hypothesis.node]
        return bool(node["first_exit"] < node["end_exit"] and hypothesis.pruning_score >= best - self.options.word_beam)

    def _end_word(self, hypothesis: Hypothesis) -> Hypothesis:
        self._word_ends.append(self._close(hypothesis))
        return hypothesis._replace(leaf=NO_LEAF, word_end=len(self._word_ends) - 1)

    def _close(self, hypothesis: Hypothesis) -> tuple[float, ...]:
        history, node, _, score, look_ahead, _, leaf, word_end, entry, *_ = hypothesis
        return word_end, entry, leaf, node, history, int(self.tally["frames"][0]), score - look_ahead

    def _extend(
        self,
        survivors: list[Hypothesis],
        ending: list[Hypothesis],
        width: float,
        scores: list[float],
        pruning_scores: list[float],
    ) -> list[Hypothesis]:
        """Consume one frame, and keep the best way to reach each (history, node): equations 1 and 2."""
        best_ways = {}
        for source in survivors:
            state, loop = self._nodes[source.node].item()[:2]
            score, phone = source.score + loop, (source.phone[0] + loop + scores[state], source.phone[1] + 1)
            stayed = source._replace(
                score=score + scores[state], pruning_score=score + pruning_scores[state], phone=phone
            )
            best_ways[source[:3]] = stayed
        cutoff = max(max(way.pruning_score for way in best_ways.values()) - width, float(LOWEST_SCORE))

        for source, entry, (target, state, weight, leaf) in self._departures(survivors, ending, width):
            if source.score + weight + pruning_scores[state] < cutoff:
                continue  # Hopeless even if its word were certain, so spare the LM.
            lm_score, history, word, look_ahead = self._lm_step(source.history, target, leaf)
            score = source.score + weight + lm_score + look_ahead - source.look_ahead  # Equations 3 and 4.
            if score + pruning_scores[state] >= cutoff:
                goes_on = self._filters and self._filters.state_depths[state]
                phone_score, phone_frames = source.phone if goes_on else (-weight, 0)
                way = source._replace(
                    history=history,
                    node=target,
                    score=score + scores[state],
                    look_ahead=look_ahead,
                    pruning_score=score + pruning_scores[state],
                    leaf=source.leaf if leaf == NO_LEAF else leaf,
                    entry=entry,
                    phone=(phone_score + weight + scores[state], phone_frames + 1),
                )
                way = way if word == NO_WORD else self._say(way, word)
                best_ways[way[:3]] = self._merge(best_ways[way[:3]], way) if way[:3] in best_ways else way
        return [way for way in best_ways.values() if way.pruning_score >= float(LOWEST_SCORE)]

    def _say(self, hypothesis: Hypothesis, word: int) -> Hypothesis:
        return (
            hypothesis._replace(word_hash=hash((hypothesis.word_hash, word)))
            if self.options.tracks_sentences
            else hypothesis
        )

    def _merge(self, earlier: Hypothesis, later: Hypothesis) -> Hypothesis:
        better = later if later.score > earlier.score else earlier
        gain = float(np.logaddexp(earlier.score, later.score)) - better.score if self.options.sum_alignments else 0.0
        return better._replace(score=better.score + gain, pruning_score=better.pruning_score + gain)

    def _departures(
        self, survivors: list[Hypothesis], ending: list[Hypothesis], width: float
    ) -> Iterator[tuple[Hypothesis, int, tuple[int, int, float, int]]]:
        """Yield each hypothesis, its next `entry`, and each arc that it can take. In CTC, a token just goes on."""
        for sources, run in ((survivors, slice(2, 4)), (list(map(self._end_word, ending)), slice(4, 6))):
            for source in sources:
                node = self._nodes[source.node].item()
                barred = node[0] if self.space.bars_repeats else None
                for number, arc in enumerate(self._arcs[slice(*node[run])].tolist(), node[run][0]):
                    if arc[1] != barred and (
                        not self._filters or self._may_extend(self._filters, source, number, width)
                    ):
                        yield source, source.entry if sources is survivors else number, arc

    def _may_extend(self, filters: Filters, source: Hypothesis, arc: int, width: float) -> bool:
        """Apply phoneme look-ahead (section 2.3) and LM rank pruning (4)."""
        state, rank = self._arcs["state"][arc], int(filters.ranks[arc]) if arc < len(filters.ranks) else 0
        if (
            self._startable is not None
            and not filters.state_depths[state]
            and not self._startable[filters.state_phones[state]]
        ):
            return False
        return not rank or self._best - source.pruning_score <= max(width - self.options.rank_step * rank, 0)

    def _look_at_states(self, filters: Filters, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Compare those at the same depth of a phone: by its mean score (equations 6 to 8), then by their paths'."""
        for tier, beam in enumerate(filters.state_beams):
            depths = filters.state_depths[self._nodes["state"][[one.node for one in hypotheses]]]
            measures = np.array([one.score if tier else one.phone[0] / one.phone[1] for one in hypotheses])
            floors = np.full(len(depths), -math.inf)
            for depth in range(len(filters.leaders)):
                floors[depths == depth] = measures[depths == depth].max(initial=-math.inf) - beam
            hypotheses = [one for one, passes in zip(hypotheses, measures >= floors, strict=True) if passes]
        return hypotheses

    def _compute_lm_step(self, history: int, target: int, leaf: int) -> tuple[float, int, int, float]:
        """Return an arc's weighted LM score and penalty, the next history, its word, and its target's look-ahead."""
        options, network, lm = self.options, self.space.network, self.space.leaf_ngram
        if leaf != NO_LEAF:
            word, lm_leaf, own_score, kind, boost = network.leaves[leaf].item()
            word_score, history = (0.0, history) if lm_leaf == NO_LEAF else self.histories.score(history, lm_leaf)
            gain = options.weigh(word_score + own_score) + options.penalties[kind] + boost
            return gain, history, word, float(network.static_look_aheads[target])
        first_leaf, end_leaf = self._nodes[target].item()[-2:]
        if first_leaf == end_leaf:
            return 0.0, history, NO_WORD, float(network.static_look_aheads[target])
        backoff_weight, history = lm_look_ahead.shorten(lm, history, first_leaf, end_leaf)
        bound = lm_look_ahead.LOOK_AHEAD_SHARE * lm_look_ahead.bound(lm, history, first_leaf, end_leaf)
        return options.weigh(backoff_weight), history, NO_WORD, options.lm_weight * bound

    def _count(self, survivors: list[Hypothesis], word_ends: int, *, capped: bool) -> None:
        tally = self.tally
        if tally["frames"] % CENSUS_INTERVAL == 0:
            tally["censuses"] += 1
            tally["nodes"] += len({survivor.node for survivor in survivors})
            tally["histories"] += len({survivor.history for survivor in survivors})
        tally["frames"] += 1
        tally["hypotheses"] += len(survivors)
        tally["word_ends"] += word_ends
        tally["capped_frames"] += capped
