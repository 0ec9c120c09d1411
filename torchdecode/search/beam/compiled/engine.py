"""Owns the kernels' buffers, and makes room in them when a frame asks for it."""

import numpy as np
from numpy.typing import NDArray

from torchdecode.kernels.jit import kernel
from torchdecode.network.graph import NO_LEAF, START
from torchdecode.network.space import SearchSpace
from torchdecode.search.beam.compiled import composition, frame
from torchdecode.search.beam.compiled.composition import UNSET, Composition, Weights, find_vertex
from torchdecode.search.beam.compiled.frame import Beam, Pruning, search_frames
from torchdecode.search.beam.engine import NO_WORD_END, TALLY, Frontier
from torchdecode.search.options import SearchOptions

# Starting sizes. They change only how often room must be made, never a result.
_VERTICES, _EDGES_PER_VERTEX, _TOKENS, _WORD_ENDS = 1 << 15, 4, 1 << 14, 1 << 18


class CompiledEngine:
    def __init__(self, space: SearchSpace, options: SearchOptions) -> None:
        self._space = space
        self._weights = Weights(*(np.float32(getattr(options, name)) for name in Weights._fields))
        with np.errstate(over="ignore"):
            limit = np.uint64(min(options.max_hypotheses, 2**32))
            self._pruning = Pruning(np.float32(options.beam), np.float32(options.word_beam), limit)
        self.tally = np.zeros(1, TALLY)
        self._graph = self._new_graph(_VERTICES)
        self._beam = Beam(
            **{name: np.zeros(_TOKENS, kind) for name, kind in frame.FRAME_LISTS.items()},
            word_ends=np.zeros(_WORD_ENDS, frame.WORD_END),
            seen_nodes=np.zeros(len(space.network.nodes), np.uint32),
            seen_histories=np.zeros(len(space.leaf_ngram.histories), np.uint32),
            status=np.zeros(1, frame.STATUS),
            tally=self.tally,
        )
        self._status = self._beam.status[0]
        self._start = np.zeros(1, composition.VERTEX)
        self._start["node"], self._start["history"] = START, space.lm.start()

    def begin(self) -> None:
        self.tally[:] = 0
        self._status["tokens"], self._status["word_ends"], self._status["offset"] = 1, 0, 0
        self._beam.tokens[0], self._beam.prospects[0] = (UNSET, 0, NO_LEAF, NO_WORD_END), 0
        if self._graph.sizes["vertices"][0] == len(self._graph.vertices):
            self._graph = self._new_graph(len(self._graph.vertices))
        _place_tokens(self._graph, self._tokens, self._start)

    def advance(self, scores: NDArray[np.float32], prospects: NDArray[np.float32]) -> bool:
        while (done := search_frames(self._graph, self._beam, self._pruning, scores, prospects)) < len(scores):
            if not (needed := int(self._status["room_needed"])):
                return False
            self._make_room_for_tokens(needed)
            self._make_room_for_word_ends(needed)
            self._make_room_in_graph(needed)
            scores, prospects = scores[done:], prospects[done:]
        return True

    def frontier(self) -> Frontier:
        vertices = self._graph.vertices[self._tokens["vertex"]]
        scores = self._tokens["score"].astype(np.float64) + self._status["offset"]
        return Frontier(vertices["node"], vertices["history"], scores, vertices["look_ahead"])

    def word_ends(self, hypothesis: int) -> list[tuple[int, int]]:
        _, _, leaf, previous = self._tokens[hypothesis].item()
        ends = [(leaf, int(self.tally["frames"][0]))]
        while previous != NO_WORD_END:
            previous, leaf, end = self._beam.word_ends[previous].item()
            ends.append((leaf, end))
        return ends[::-1]

    @property
    def _tokens(self) -> NDArray[np.void]:
        return self._beam.tokens[: self._status["tokens"]]

    def _new_graph(self, vertices: int) -> Composition:
        return Composition(
            self._space.network,
            self._space.leaf_ngram,
            self._weights,
            vertices=np.zeros(vertices, composition.VERTEX),
            edges=np.zeros(vertices * _EDGES_PER_VERTEX, composition.EDGE),
            table=np.zeros(2 * vertices, np.uint32),
            sizes=np.full(1, UNSET + 1, composition.SIZES),
        )

    def _make_room_for_tokens(self, needed: int) -> None:
        if needed > len(self._beam.tokens):
            longer = {name: np.resize(getattr(self._beam, name), 2 * needed) for name in frame.FRAME_LISTS}
            self._beam = self._beam._replace(**longer)

    def _make_room_for_word_ends(self, needed: int) -> None:
        word_ends, used = self._beam.word_ends, int(self._status["word_ends"])
        if used + needed > len(word_ends):
            self._status["word_ends"] = used = _drop_dead_ends(word_ends[:used], self._tokens, np.zeros(used, np.int32))
            if 2 * (used + needed) > len(word_ends):
                self._beam = self._beam._replace(word_ends=np.resize(word_ends, 4 * (used + needed)))

    def _make_room_in_graph(self, needed: int) -> None:
        """Start the composition afresh from the vertices in use, large enough to last for several frames."""
        graph, sizes = self._graph, self._graph.sizes[0]
        if sizes["vertices"] + needed <= len(graph.vertices) and sizes["edges"] + needed <= len(graph.edges):
            return
        in_use = graph.vertices[self._tokens["vertex"]]
        if (wanted := 4 * (needed + len(in_use))) > len(graph.vertices):
            self._graph = self._new_graph(1 << wanted.bit_length())
        else:
            graph.table[:], graph.sizes[:] = UNSET, UNSET + 1
        _place_tokens(self._graph, self._tokens, in_use)


@kernel
def _place_tokens(graph: Composition, tokens: NDArray[np.void], vertices: NDArray[np.void]) -> None:
    for token in range(len(tokens)):
        vertex = vertices[token]
        tokens[token]["vertex"] = find_vertex(graph, vertex["node"], vertex["history"], vertex["look_ahead"])


@kernel
def _drop_dead_ends(word_ends: NDArray[np.void], tokens: NDArray[np.void], places: NDArray[np.int32]) -> int:
    """Keep only the word ends that some token leads back to, and return their number. `places` starts as zeros."""
    for token in range(len(tokens)):
        end = tokens[token]["word_end"]
        while end != NO_WORD_END and not places[end]:
            places[end], end = 1, word_ends[end]["previous"]
    kept = 0
    for end in range(len(word_ends)):
        if places[end]:
            word_ends[kept], places[end] = word_ends[end], kept
            if word_ends[kept]["previous"] != NO_WORD_END:
                word_ends[kept]["previous"] = places[word_ends[kept]["previous"]]
            kept += 1
    for token in range(len(tokens)):
        if tokens[token]["word_end"] != NO_WORD_END:
            tokens[token]["word_end"] = places[tokens[token]["word_end"]]
    return kept
