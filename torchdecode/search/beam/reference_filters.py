"""Wu and Zheng's further pruning, in plain Python. All of it is off by default."""

import math
from collections.abc import Callable

from torchdecode.search.beam.hypothesis import Frame, Hypothesis
from torchdecode.search.core.look_ahead import Filters
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.network import Arc
from torchdecode.search.space.space import SearchSpace


class ReferenceFilters:
    def __init__(self, space: SearchSpace, options: BeamOptions) -> None:
        tables = Filters.of(space, options)
        assert tables
        self._tables = tables
        self._node_states = space.network.nodes["state"]
        self._rank_step = options.rank_step

    def continues_a_phone(self, state: int) -> bool:
        return bool(self._tables.state_depths[state] > 0)

    def allow(self, number: int, arc: Arc, behind: float, width: float, frame: Frame) -> bool:
        """Whether a hypothesis that is so far behind the best may take the arc of this number."""
        # Phoneme look-ahead (section 2.3).
        starts_a_phone = not self.continues_a_phone(arc.state)
        if frame.startable is not None and starts_a_phone and not frame.startable[self._tables.state_phones[arc.state]]:
            return False
        # LM rank pruning (section 4).
        rank = int(self._tables.ranks[number]) if number < len(self._tables.ranks) else 0
        return rank == 0 or behind <= max(width - self._rank_step * rank, 0)

    def look_at_states(self, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Compare those at the same depth of a phone: by its mean score (equations 6 to 8), then by their paths'."""
        phone_beam, path_beam = map(float, self._tables.state_beams)
        hypotheses = self._near_their_leaders(hypotheses, lambda one: one.phone.score / one.phone.frames, phone_beam)
        return self._near_their_leaders(hypotheses, lambda one: one.score, path_beam)

    def _near_their_leaders(
        self, hypotheses: list[Hypothesis], measure: Callable[[Hypothesis], float], beam: float
    ) -> list[Hypothesis]:
        leaders = dict.fromkeys(range(len(self._tables.leaders)), -math.inf)  # For each depth that is checked.
        for hypothesis in hypotheses:
            depth = self._depth(hypothesis)
            if depth in leaders:
                leaders[depth] = max(leaders[depth], measure(hypothesis))
        return [one for one in hypotheses if measure(one) >= leaders.get(self._depth(one), -math.inf) - beam]

    def _depth(self, hypothesis: Hypothesis) -> int:
        return int(self._tables.state_depths[self._node_states[hypothesis.node]])
