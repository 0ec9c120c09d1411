"""From one path's tokens to a transcript, with the model's own capitals, punctuation and digits."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdecode.acoustic.ctc.tokens import Tokens, TokenText
from torchdecode.base.calibration import Calibration, probability
from torchdecode.base.script import decoded
from torchdecode.results.lattice.arcs import ARC, NO_WORD, LatticeArc
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.results.sentence import Sentence

_LEAST_DOUBT = 1e-5  # Keeps the odds finite.


class Emitted(NamedTuple):
    """A token on a path."""

    token: int
    start: int  # Frames.
    end: int
    score: float  # Its log probability.


class Path(NamedTuple):
    tokens: list[Emitted]
    score: float  # With the blanks and the durations.


@dataclass(frozen=True)
class OnePath:
    """The `Details` of a search without alternatives."""

    words: tuple[Word, ...]
    scores: tuple[float, ...]  # Of each word's tokens.
    total: float
    duration: float
    others: tuple[Sentence, ...] = ()

    @cached_property
    def graph(self) -> WordGraph:
        """Each word follows a pause. The last pause takes the scores that are no word's."""
        times = [0.0, *(time for word in self.words for time in (word.start, word.end)), self.duration]
        texts = tuple(dict.fromkeys(word.word for word in self.words))
        arcs: list[LatticeArc] = []
        for word, score in zip(self.words, self.scores, strict=True):
            node = len(arcs)
            arcs += [LatticeArc(node, node + 1), LatticeArc(node + 1, node + 2, texts.index(word.word), score)]
        arcs.append(LatticeArc(len(arcs), len(arcs) + 1, NO_WORD, self.total - sum(self.scores)))
        return WordGraph(np.array(times), np.array(arcs, ARC), texts, 0.0)


def transcript_of(
    path: Path, tokens: Tokens, calibration: Calibration, frame_seconds: float, duration: float, effort: Effort
) -> Transcript:
    spelled = list(_spelled(path.tokens, tokens))
    said = [[one for one, piece in word if piece.is_spoken] or [word[0][0]] for word in spelled]
    times = without_overlaps([(own[0].start * frame_seconds, own[-1].end * frame_seconds) for own in said], duration)
    words = tuple(
        Word(
            word=decoded("".join(piece.body for _, piece in word)),
            start=round(start, 6),
            end=round(end, 6),
            confidence=round(confidence(sum(one.score for one in own), calibration), 4),
        )
        for word, own, (start, end) in zip(spelled, said, times, strict=True)
    )
    return Transcript(
        text=" ".join(word.word for word in words),
        acoustic_score=path.score,
        lm_score=0.0,
        penalty_score=0.0,
        complete=True,
        stats=effort,
        duration=duration,
        details=OnePath(words, tuple(sum(one.score for one, _ in word) for word in spelled), path.score, duration),
    )


def spoken_spans(emitted: Sequence[Emitted], tokens: Tokens) -> list[tuple[int, int]]:
    """Return each word's first frame and its end, without the punctuation."""
    said = ([one for one, piece in word if piece.is_spoken] for word in _spelled(emitted, tokens))
    return [(own[0].start, own[-1].end) for own in said if own]


def confidence(score: float, calibration: Calibration) -> float:
    doubt = max(-math.expm1(score), _LEAST_DOUBT)
    return probability(calibration.slope * (score - math.log(doubt)) + calibration.offset)


def _spelled(emitted: Sequence[Emitted], tokens: Tokens) -> Iterator[list[tuple[Emitted, TokenText]]]:
    """Yield each word's tokens."""
    word: list[tuple[Emitted, TokenText]] = []
    is_spaced = False
    for one in emitted:
        if piece := tokens.pieces.get(one.token):
            is_spaced |= piece.space_before or not tokens.shows_spaces
            if piece.body:
                if is_spaced and word:
                    yield word
                    word = []
                word.append((one, piece))
                is_spaced = piece.space_after
    if word:
        yield word


def without_overlaps(spans: Sequence[tuple[float, float]], duration: float) -> Iterator[tuple[float, float]]:
    """A word ends before the next begins, so those that begin on one frame share the time."""
    in_order = itertools.accumulate(spans, max)
    groups = [list(group) for _, group in itertools.groupby(in_order, lambda span: span[0])]
    for group, following in itertools.zip_longest(groups, groups[1:]):
        end = min(group[-1][1], following[0][0] if following else duration)
        yield from itertools.pairwise(np.linspace(group[0][0], end, len(group) + 1).tolist())
