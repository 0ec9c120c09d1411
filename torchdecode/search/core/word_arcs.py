"""From the segments of a search's good paths to one arc for each word. A word may be spelled over many segments."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.script import Unspaced, decoded
from torchdecode.results.lattice.arcs import ARC, SCORES
from torchdecode.search.core.segments import CONTINUED, UNSPACED
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_WORD, TEXT_MODULUS

_NONE = -1

# A word, whole or so far, or a pause.
WORD_ARC = np.dtype(
    [
        ("score", "f8"),
        ("rank", "f8"),  # From the start of the recording; inf on the result's path, which must not be crowded out.
        ("source", "i4"),
        ("target", "i4"),
        ("start", "i4"),
        ("end", "i4"),
        ("text_hash", "u4"),  # 0 if it has no text.
        ("segment", "i4"),  # The last,
        ("previous", "i4"),  # and the word so far before it, among those that are begun.
    ],
    align=True,
)
_NODE = np.dtype(
    [
        ("forward", "f8"),
        ("backward", "f8"),
        ("first_begun", "i4"),
        ("end_begun", "i4"),
        ("is_closed", "?"),  # Whether the words that end here are among the arcs.
    ],
    align=True,
)


class WordArcs(NamedTuple):
    """Every arc into a node comes before those out of it. Node 0 is the start, and the others are in no order."""

    arcs: NDArray[np.void]
    begun: NDArray[np.void]  # The words that are under way at each node.
    numbers: NDArray[np.int32]  # For each node that the segments name.
    nodes: NDArray[np.void]
    used: NDArray[np.int64]  # The numbers of arcs, of begun words and of nodes, and that of a node's places for words.

    @classmethod
    def room(cls, size: int) -> "WordArcs":
        arcs, begun = np.empty((2, size), WORD_ARC)
        return cls(arcs, begun, np.empty(size, np.int32), np.empty(size, _NODE), np.empty(4, np.int64))


def room_needed(segments: NDArray[np.void], options: SearchOptions) -> int:
    """Little of it is ever touched."""
    return max((options.spellings_per_node + 2) * len(segments), segments["target"].item(0)) + 1


def word_arcs(segments: NDArray[np.void], options: SearchOptions) -> WordArcs:
    """segments: last first."""
    words = WordArcs.room(room_needed(segments, options))
    _join(segments, float(options.lm_weight), float(options.graph_beam), options.spellings_per_node, words)
    return words


def with_texts(segments: NDArray[np.void], words: WordArcs, vocabulary: Any) -> tuple[NDArray[np.void], list[str]]:
    """Return the arcs for a lattice, between the segments' own nodes, and their words."""
    parts = words.arcs[: words.used[0]]
    arcs = segments[list(ARC.names or ())].take(parts["segment"]).astype(ARC)
    pieces = np.array(["" if word == NO_WORD else vocabulary[word] for word in segments["word"].tolist()], object)
    texts = pieces[parts["segment"]]
    joints = segments["joint"][parts["segment"]]
    growing = np.arange(len(arcs))
    while (has_more := parts["previous"] != _NONE).any():  # Each round puts one more token before those that have one.
        growing = growing[has_more]
        parts = words.begun[parts["previous"][has_more]]
        earlier = segments.take(parts["segment"])
        texts[growing] = pieces[parts["segment"]] + texts[growing]
        joints[growing] = earlier["joint"]
        arcs["source"][growing] = earlier["source"]
        for name, _ in SCORES:
            arcs[name][growing] += earlier[name]
    arcs["word"] = np.arange(len(arcs))
    return arcs, list(map(as_word, texts.tolist(), joints.tolist()))


def as_word(text: str, joint: int) -> str:
    return Unspaced(decoded(text)) if joint == UNSPACED and text else decoded(text)


@kernel
def _join(segments: NDArray[np.void], lm_weight: float, beam: float, spellings: int, words: WordArcs) -> None:
    join_segments(segments, lm_weight, beam, spellings, words)


@step
def join_segments(segments: NDArray[np.void], lm_weight: float, beam: float, spellings: int, words: WordArcs) -> None:
    """spellings: the most words that are under way at one node."""
    words.used[:] = 0
    words.used[3] = spellings
    words.numbers[: segments[0]["target"] + 1] = 0
    _sweep(segments, lm_weight, words)
    is_spelled = False
    for segment in segments:
        is_spelled |= segment["joint"] == CONTINUED
    floor = words.nodes[0]["backward"] - beam
    for number in range(len(segments) - 1, -1, -1):
        segment = segments[number]
        score = _total(segment, lm_weight)
        source = words.nodes[words.numbers[segment["source"]]]
        target = words.nodes[words.numbers[segment["target"]]]
        if segment["joint"] != CONTINUED:
            _close(segments, words, source)
            arc = words.arcs[words.used[0]]
            words.used[0] += 1
            _describe(words, segment, number, score, arc)
            if is_spelled and segment["word"] != NO_WORD:
                arc["rank"] = math.inf if segment["best"] else source["forward"] + score
                _offer(words, target, arc)
        if is_spelled and (segment["joint"] == CONTINUED or segment["word"] == NO_WORD):
            _spell_on(words, segment, number, score, floor - target["backward"])


@step
def _total(segment: Any, lm_weight: float) -> float:
    language = segment["lm"] + segment["pronunciation"]
    return float(
        segment["acoustic"] + (lm_weight * language if language > -math.inf else language) + segment["penalty"]
    )


@step
def _sweep(segments: NDArray[np.void], lm_weight: float, words: WordArcs) -> None:
    """Number the nodes, and find the best scores to and from each."""
    _add_node(words, 0.0)
    for number in range(len(segments) - 1, -1, -1):
        segment = segments[number]
        for node in (segment["source"], segment["target"]):  # At the edge of the beam, nothing may lead to a source.
            if node and not words.numbers[node]:
                words.numbers[node] = words.used[2]
                _add_node(words, -math.inf)
        target = words.nodes[words.numbers[segment["target"]]]
        arriving = words.nodes[words.numbers[segment["source"]]]["forward"] + _total(segment, lm_weight)
        target["forward"] = max(target["forward"], arriving)
    words.nodes[words.numbers[segments[0]["target"]]]["backward"] = 0
    for segment in segments:
        source = words.nodes[words.numbers[segment["source"]]]
        leaving = _total(segment, lm_weight) + words.nodes[words.numbers[segment["target"]]]["backward"]
        source["backward"] = max(source["backward"], leaving)


@step
def _add_node(words: WordArcs, forward: float) -> None:
    node = words.nodes[words.used[2]]
    words.used[2] += 1
    node["forward"] = forward
    node["backward"] = -math.inf
    node["first_begun"] = node["end_begun"] = 0
    node["is_closed"] = False


@step
def _describe(words: WordArcs, segment: Any, number: int, score: float, arc: Any) -> None:
    arc["score"] = score
    arc["source"] = words.numbers[segment["source"]]
    arc["target"] = words.numbers[segment["target"]]
    arc["start"] = segment["start"]
    arc["end"] = segment["end"]
    arc["text_hash"] = 0 if segment["word"] == NO_WORD else segment["text_hash"]
    arc["segment"] = number
    arc["previous"] = _NONE


@step
def _close(segments: NDArray[np.void], words: WordArcs, node: Any) -> None:
    """Something new begins at a node, so the words that were spelled up to it are whole."""
    if node["is_closed"]:
        return
    node["is_closed"] = True
    for number in range(node["first_begun"], node["end_begun"]):
        if segments[words.begun[number]["segment"]]["joint"] == CONTINUED:
            words.arcs[words.used[0]] = words.begun[number]
            words.used[0] += 1


@step
def _spell_on(words: WordArcs, segment: Any, number: int, score: float, least: float) -> None:
    """Add a segment to the words that are under way. A blank can stand inside one, and adds nothing to its text."""
    source = words.nodes[words.numbers[segment["source"]]]
    longer = words.arcs[words.used[0]]  # Only scratch space.
    for previous in range(source["first_begun"], source["end_begun"]):
        begun = words.begun[previous]
        left_the_best = begun["rank"] == math.inf and not segment["best"]
        rank = score + (source["forward"] if left_the_best else begun["rank"])
        if rank < least:
            continue
        _describe(words, segment, number, begun["score"] + score, longer)
        shift = index(1 if segment["word"] == NO_WORD else segment["text_shift"])
        longer["text_hash"] = (index(begun["text_hash"]) * shift + index(longer["text_hash"])) % index(TEXT_MODULUS)
        longer["rank"] = rank
        longer["source"] = begun["source"]
        longer["start"] = begun["start"]
        longer["previous"] = previous
        _offer(words, words.nodes[longer["target"]], longer)


@step
def _offer(words: WordArcs, node: Any, word: Any) -> None:
    """Take the place of the same word if there is one, or else a free one, or else that of a worse word."""
    if node["first_begun"] == node["end_begun"]:
        node["first_begun"] = node["end_begun"] = words.used[1]
        words.used[1] += words.used[3]
    rival = node["first_begun"]
    for number in range(node["first_begun"], node["end_begun"]):
        own = words.begun[number]
        if own["source"] == word["source"] and own["text_hash"] == word["text_hash"]:
            rival = number
            break
        if own["rank"] < words.begun[rival]["rank"]:
            rival = number
    else:
        if node["end_begun"] - node["first_begun"] < words.used[3]:
            rival = node["end_begun"]
            node["end_begun"] += 1
            words.begun[rival]["rank"] = -math.inf
    if word["rank"] >= words.begun[rival]["rank"]:
        words.begun[rival] = word
