"""Owns the kernels' buffers, and makes room in them when a frame asks for it."""

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import record, with_room
from torchdecode.base.kernels.jit import direct, kernel
from torchdecode.search.beam.compiled import buffers, composition
from torchdecode.search.beam.compiled.buffers import Beam, Rules
from torchdecode.search.beam.compiled.composition import UNSET, Composition, find_vertex
from torchdecode.search.beam.compiled.frame import close_tokens, search_frames, thin_and_search
from torchdecode.search.core.blanks import Thinner
from torchdecode.search.core.engine import NO_MERGE, NO_WORD_END, TALLY, WORD_END, Frontier, Merges, Startable
from torchdecode.search.core.histories import histories_for
from torchdecode.search.core.lm_kernels import Weights
from torchdecode.search.core.look_ahead import Filters
from torchdecode.search.core.merges import MergeLog
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.network import NO_LEAF, START
from torchdecode.search.space.space import SearchSpace

# Starting sizes. They change only how often room must be made, never a result.
_VERTICES = 1 << 15
_VERTICES_WITHOUT_EDGES = 1 << 12  # A search by state keeps no edges, so it gains more by staying in the cache.
_EDGES_PER_VERTEX = 4
_TOKENS = 1 << 14
_WORD_ENDS = 1 << 18
_HEADROOM = 4  # A new composition is this many times what one frame needs.
_NO_EFFORT = record(TALLY).item()
_ONE_TOKEN = record(buffers.STATUS, tokens=1).item()
_START_VERTEX = UNSET + 1  # It is the first that an empty composition gets.


class CompiledEngine:
    def __init__(self, space: SearchSpace, options: BeamOptions, log: MergeLog | None = None) -> None:
        """log: an empty one, if merges are to be logged."""
        self._log = log
        self.histories = histories_for(space)
        self.tally = np.zeros(1, TALLY)
        self._space = space
        self._weights = Weights.of(options)
        self._filters = Filters.of(space, options)
        with np.errstate(over="ignore"):
            self._rules = Rules(
                beam=np.float32(options.beam),
                word_beam=np.float32(options.word_beam),
                max_hypotheses=np.uint64(min(options.max_hypotheses, 2**32)),
                sum_alignments=options.sum_alignments,
                barring=np.uint32(0 if space.bars_repeats else 2**32 - 1),
                by_state=space.of_tokens,
            )
        self._graph = self._new_graph(_VERTICES_WITHOUT_EDGES if space.of_tokens else _VERTICES)
        self._beam = Beam(
            **{name: np.zeros(_TOKENS, kind) for name, kind in buffers.FRAME_LISTS.items()},
            word_ends=np.zeros(_WORD_ENDS, WORD_END),
            likely_states=np.zeros(space.units.columns, np.uint32),
            status=np.zeros(1, buffers.STATUS),
            tally=self.tally,
        )
        self._status = self._beam.status[0]
        self._start_vertex = record(composition.VERTEX, node=START, history=self.histories.start)[None]
        self._start_token = record(
            buffers.TOKEN, vertex=_START_VERTEX, leaf=NO_LEAF, word_end=NO_WORD_END, merge=NO_MERGE
        )[None]
        self._thin_and_search = _thin_and_search_with_log if log else _thin_and_search
        self._make_room_in_log(0)
        self._empty_graph()

    def begin(self) -> None:
        self.tally[0] = _NO_EFFORT
        self._beam.status[0] = _ONE_TOKEN
        if self._log:
            self._log.used[0] = 0
        if self.histories.begin():
            self._empty_graph()
        self._beam.tokens[:1] = self._start_token
        self._beam.pruning_scores[0] = 0

    def advance(
        self, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32], startable: Startable = None
    ) -> bool:
        filters = self._filters
        if filters and startable is not None:
            filters = filters._replace(startable=startable)
        while True:
            done = search_frames(self._graph, self._beam, self._rules, filters, self._log, scores, pruning_scores)
            self.histories.raise_failure()
            if done == len(scores) or not self._make_room():
                return done == len(scores)
            scores, pruning_scores = scores[done:], pruning_scores[done:]
            if filters:
                filters = filters._replace(startable=filters.startable[done:])

    def thin_and_advance(self, thinner: Thinner, row: NDArray[np.float32], scores: NDArray[np.float32]) -> bool:
        while True:
            done = self._thin_and_search(self._graph, self._beam, self._rules, self._log, thinner, row, scores)
            self.histories.raise_failure()
            if done == len(scores) or not self._make_room():
                return done == len(scores)
            scores = scores[done:]

    def frontier(self) -> Frontier:
        tokens, ended, *_ = self._beam.status.item()
        if ended + tokens > len(self._beam.word_ends):
            self._make_room_for_word_ends(tokens)
        word_hashes = np.empty(tokens, np.uint32)
        look_aheads = np.empty(tokens, np.float32)
        _close_tokens(self._graph.vertices, self._beam, word_hashes, look_aheads)
        frontier = Frontier(self._beam.word_ends[: ended + tokens], word_hashes, look_aheads)
        if not self._log:
            return frontier
        self._make_room_in_log(0)
        log, latest = self._log.merges
        latest[ended : ended + tokens] = self._tokens["merge"]
        return frontier._replace(merges=Merges(log[: self._log.used[0]], latest[: ended + tokens]))

    def _make_room(self) -> bool:
        """Return False if the search did not stop for room, but because nothing explains the frame."""
        if needed := int(self._status["room_needed"]):
            self._make_room_for_tokens(needed)
            self._make_room_for_word_ends(needed)
            self._make_room_in_log(needed)
            self._make_room_in_graph(needed)
        return bool(needed)

    def _empty_graph(self) -> None:
        self._graph.table[:] = UNSET
        self._graph.sizes[:] = _START_VERTEX
        _place_tokens(self._graph, self._start_token, self._start_vertex)

    @property
    def _tokens(self) -> NDArray[np.void]:
        return self._beam.tokens[: self._status["tokens"]]

    def _new_graph(self, vertices: int) -> Composition:
        return Composition(
            self._space.network,
            self.histories.for_kernels,
            self._weights,
            vertices=np.zeros(vertices, composition.VERTEX),
            edges=np.zeros(vertices * _EDGES_PER_VERTEX, composition.EDGE),
            table=np.zeros(2 * vertices, np.uint32),
            sizes=np.zeros(1, composition.SIZES),
        )

    def _make_room_for_tokens(self, needed: int) -> None:
        frame_lists = {name: with_room(getattr(self._beam, name), needed) for name in buffers.FRAME_LISTS}
        self._beam = self._beam._replace(**frame_lists)

    def _make_room_for_word_ends(self, needed: int) -> None:
        wanted = int(self._status["word_ends"]) + needed
        self._beam = self._beam._replace(word_ends=with_room(self._beam.word_ends, wanted))

    def _make_room_in_log(self, needed: int) -> None:
        if self._log:
            log, latest = self._log.merges
            merges = Merges(
                with_room(log, self._log.used.item() + needed), with_room(latest, len(self._beam.word_ends))
            )
            self._log = self._log._replace(merges=merges)

    def _make_room_in_graph(self, needed: int) -> None:
        """Start the composition afresh from the vertices in use, large enough to last for several frames."""
        graph = self._graph
        sizes = self._graph.sizes[0]
        if sizes["vertices"] + needed <= len(graph.vertices) and sizes["edges"] + needed <= len(graph.edges):
            return
        in_use = graph.vertices[self._tokens["vertex"]]
        wanted = _HEADROOM * (needed + len(in_use))
        if wanted > len(graph.vertices):
            self._graph = self._new_graph(1 << wanted.bit_length())
        self._empty_graph()
        _place_tokens(self._graph, self._tokens, in_use)


_thin_and_search, _thin_and_search_with_log = direct(thin_and_search), direct(thin_and_search)
_close_tokens = direct(close_tokens)


@kernel
def _place_tokens(graph: Composition, tokens: NDArray[np.void], vertices: NDArray[np.void]) -> None:
    for token in range(len(tokens)):
        tokens[token]["vertex"] = find_vertex(graph, vertices[token])
