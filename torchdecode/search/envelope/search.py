"""The envelope search as an `Engine` and a `Search`."""

import math

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.buffers import record, with_room
from torchdecode.search.core.engine import NO_WORD_END, TALLY, WORD_END, Engine, Frontier, Startable
from torchdecode.search.core.histories import histories_for
from torchdecode.search.core.passes import CompiledSearch
from torchdecode.search.core.segments import Tracer
from torchdecode.search.envelope import state
from torchdecode.search.envelope.control import DONE, MATCH_FRAMES, NEEDS_ROOM, extend_paths
from torchdecode.search.envelope.options import EnvelopeOptions
from torchdecode.search.envelope.state import INTAKE, NONE, RING, EnvelopeState, Match, Rules, Store, Window
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, START
from torchdecode.search.space.space import SearchSpace

_MOST_TOKENS = 10_000  # In one frame of one match, whatever the options say.
_MATCHES_PER_FRAME = 20  # The budget, in full frames of a match.
_CROSSINGS = 1 << 17  # In one fast match. More are dropped, and the frame counts as capped.
_BEST_ENDS = 1 << 18  # Slots of a hash table.
# Room to begin with.
_PATHS = 1 << 14
_ENDS_FOR_A_PATH = 16
_FRAMES_FOR_A_PATH = 32


class EnvelopeEngine:
    def __init__(self, space: SearchSpace, options: EnvelopeOptions) -> None:
        self.histories = histories_for(space)
        self.tally = np.zeros(1, TALLY)
        nodes = len(space.network.nodes)
        leaves = len(space.network.leaves)
        max_tokens = int(min(options.max_hypotheses, nodes, _MOST_TOKENS))
        scores, pruning_scores = np.empty((2, RING, simd.round_up(space.units.columns)), np.float32)
        self._search = EnvelopeState(
            tracer=Tracer.of(space, self.histories, options),
            finishes=space.finishes[:0] if space.outside_lm else space.finishes,
            rules=Rules(
                width=float(options.envelope_width),
                beam=float(options.beam),
                word_beam=float(options.word_beam),
                max_tokens=max_tokens,
                max_candidates=int(min(options.max_candidates, leaves)),
                budget=_MATCHES_PER_FRAME * int(min(options.max_hypotheses, 2**32)),
                horizon=state.HORIZON,
                bars_repeats=space.bars_repeats,
            ),
            window=Window(
                scores, pruning_scores, ceiling=np.empty(RING), envelope=np.empty(RING), capped=np.empty(RING, bool)
            ),
            match=Match(
                tokens=np.empty(2 * MATCH_FRAMES * max_tokens + nodes, state.TOKEN),
                token_slots=np.zeros(nodes, np.int32),
                look_aheads=np.zeros(nodes, state.LOOK_AHEAD),
                crossings=np.empty(_CROSSINGS, state.CROSSING),
                candidates=np.empty(leaves, state.CANDIDATE),
                candidate_slots=np.zeros(leaves, np.int32),
            ),
            store=Store(
                ends=np.empty(MATCH_FRAMES * max_tokens + _ENDS_FOR_A_PATH * _PATHS, state.END),
                paths=np.empty(_PATHS, state.PATH),
                profiles=np.empty(2 * MATCH_FRAMES + _FRAMES_FOR_A_PATH * _PATHS),
                partial=np.empty(_PATHS, state.PARTIAL),
            ),
            best_ends=np.empty(_BEST_ENDS, np.int32),
            status=np.zeros(1, state.STATUS),
            tally=self.tally,
        )
        self._status = self._search.status[0]

    def begin(self) -> None:
        """Step 1: the null path is the only one."""
        search = self._search
        status = self._status
        self.histories.begin()
        self.tally.fill(0)
        search.best_ends.fill(NONE)
        rounds = status["round"]  # It goes on counting, since it stamps what is remembered of a node.
        search.status.fill(0)
        status["round"] = rounds
        status["best_complete"] = NONE
        status["best_total"] = -math.inf
        status["ends"] = status["paths"] = status["end_partial"] = 1

        store = search.store
        store.ends[0] = record(state.END, previous=NO_WORD_END, leaf=NO_LEAF, node=START, history=self.histories.start)
        store.paths[0] = record(state.PATH, parent=NONE, goes_on=True, drawn=NONE)
        store.partial[0] = record(state.PARTIAL)
        search.window.ceiling[0] = 0
        search.window.capped[0] = False
        self._offsets = [np.zeros(1)]
        self._searching = True

    def advance(
        self, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32], startable: Startable = None
    ) -> bool:
        window = self._search.window
        for first in range(0, len(scores), INTAKE):
            if not self._searching:
                break
            part = slice(first, first + INTAKE)
            offsets = pruning_scores[part].max(axis=1, keepdims=True, initial=LOWEST_SCORE)
            rows = (self._status["frames"] + 1 + np.arange(len(offsets))) % RING
            window.scores[rows] = scores[part] - offsets
            window.pruning_scores[rows] = pruning_scores[part] - offsets
            window.ceiling[rows] = -math.inf
            window.capped[rows] = False
            self._offsets.append(offsets[:, 0])
            self._status["frames"] += len(offsets)
            self._run()
        return self._searching

    def frontier(self) -> Frontier:
        """The longest paths stand in for the last frame's hypotheses."""
        if self._searching:
            self._status["finished"] = True
            self._run()
        found = self._search.store.ends[: self._status["ends"]]
        order = found["frame"].argsort(kind="stable")
        ends = found[list(WORD_END.names or ())].take(order).astype(WORD_END)
        ends["previous"] = np.append(order.argsort(), NO_WORD_END)[ends["previous"]]
        ends["score"] += np.concatenate(self._offsets).cumsum()[ends["frame"]]
        self.tally["frames"] = ends["frame"][-1]
        self.tally["word_ends"] = len(ends)
        count = np.count_nonzero(ends["frame"] == ends["frame"][-1])
        return Frontier(ends, np.zeros(count, np.uint32), np.zeros(count), ends["frame"][-1] == self._status["frames"])

    def _run(self) -> None:
        while True:
            outcome = extend_paths(self._search)
            self.histories.raise_failure()
            if outcome != NEEDS_ROOM:
                break
            store = Store._make(with_room(array, len(array) + 1) for array in self._search.store)
            self._search = self._search._replace(store=store)
        self._searching = outcome != DONE


class EnvelopeSearch(CompiledSearch[EnvelopeOptions]):
    @staticmethod
    def new_engine(space: SearchSpace, options: EnvelopeOptions) -> Engine:
        return EnvelopeEngine(space, options)
