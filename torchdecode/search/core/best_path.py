"""The words of a search's best path, and its scores. A word may be spelled over many segments."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import Scratch
from torchdecode.base.kernels.jit import direct, kernel, step
from torchdecode.search.core.segments import CONTINUED, UNSPACED
from torchdecode.search.core.word_arcs import as_word
from torchdecode.search.space.network import NO_WORD, TEXT_MODULUS

# A word of the result. Frames are those that were searched, and pieces are the texts of the segments.
SPAN = np.dtype(
    [(name, "i4") for name in ("start", "end", "joint", "first_piece", "end_piece")]
    + [("text_hash", "u4"), ("has_text", "?")],
    align=True,
)


_scratch = Scratch(lambda size: (np.empty(size + 1, SPAN), np.empty(size, np.int32)))


# The numbers of words and of pieces, whether a word follows without a space, and the rest of a BestPath.
_Found = tuple[int, int, bool, int, float, float, float]


class BestPath(NamedTuple):
    texts: list[str]
    end: int  # Of its last word.
    acoustic: float
    lm: float  # With the pronunciations, and not weighted.
    penalty: float


def best_path(segments: NDArray[np.void], vocabulary: Any) -> BestPath:
    """segments: last first."""
    spans, numbers = _scratch.of_size(len(segments))
    words, pieces, has_unspaced, end, *scores = _follow(segments, spans, numbers)
    texts = [vocabulary[number] for number in numbers[:pieces].tolist()]
    if pieces > words:
        texts = ["".join(texts[first:end]) for _, _, _, first, end, _, _ in spans[:words].tolist()]
    if has_unspaced or not "".join(texts).isascii():
        texts = list(map(as_word, texts, spans["joint"][:words].tolist()))
    return BestPath(texts, end, *scores)


@direct
@kernel
def _follow(segments: NDArray[np.void], spans: NDArray[np.void], pieces: NDArray[np.int32]) -> _Found:
    return find_words(segments, spans, pieces)


@step
def find_words(segments: NDArray[np.void], spans: NDArray[np.void], pieces: NDArray[np.int32]) -> _Found:
    words = count = 0
    has_unspaced = False
    acoustic = lm = penalty = 0.0
    spans[0]["has_text"] = False
    for number in range(len(segments) - 1, -1, -1):
        segment = segments[number]
        if not segment["best"]:
            continue
        acoustic += segment["acoustic"]
        lm += segment["lm"] + segment["pronunciation"]
        penalty += segment["penalty"]
        if segment["word"] == NO_WORD:
            continue
        if segment["joint"] != CONTINUED or not count:
            words += spans[words]["has_text"]  # A lone mark of a word's start spells nothing.
            _begin_word(spans[words], segment, count)
            has_unspaced |= segment["joint"] == UNSPACED
        pieces[count] = segment["word"]
        count += 1
        _spell_on(spans[words], segment, count)
    words += spans[words]["has_text"]
    return words, count, has_unspaced, spans[words - 1]["end"] if words else 0, acoustic, lm, penalty


@step
def _begin_word(span: Any, segment: Any, first_piece: int) -> None:
    span["start"] = segment["start"]
    span["joint"] = segment["joint"]
    span["first_piece"] = first_piece
    span["text_hash"] = 0
    span["has_text"] = False


@step
def _spell_on(span: Any, segment: Any, end_piece: int) -> None:
    span["end"] = segment["end"]
    span["end_piece"] = end_piece
    shifted = index(span["text_hash"]) * index(segment["text_shift"])
    span["text_hash"] = (shifted + index(segment["text_hash"])) % index(TEXT_MODULUS)
    span["has_text"] |= segment["text_shift"] != 1
