"""The greedy search of RNN-T and TDT, for a whole batch by looping over labels (Bataev and others, 2024).

An inner loop moves every recording over its blanks, with the joint alone. The outer one then steps the predictor once,
for all that found a token.

These models sometimes skip a whole sentence. So speech that got no words is heard again by itself, with a fresh
predictor, and what is found there is kept if the model is sure enough of it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.neural.parakeet.hearing import Heard
from torchdecode.acoustic.neural.parakeet.model import Encodings
from torchdecode.acoustic.neural.parakeet.transducer import Transducer
from torchdecode.base.errors import ArgumentError
from torchdecode.search.greedy.search import GreedySearch
from torchdecode.search.greedy.words import Emitted, Path

_HEARINGS = 3  # At most, since a second one can skip a sentence too.
_LEAST_MEAN_SCORE = math.log(0.6)  # Of the tokens that are found then. Those of noise are less sure.


class Leg(NamedTuple):
    """Frames that were heard together."""

    frames: Tensor
    places: NDArray[np.int64]


class Hearing(NamedTuple):
    """A recording's greedy path, and the frames that gave it."""

    path: Path
    legs: list[Leg]  # In order. None is empty.


class GreedyTransducerSearch(GreedySearch):
    def paths(self, batch: Encodings, frame_seconds: float) -> list[tuple[Path, float]]:
        paths = [hearing.path for hearing in hear_all(batch, self._tokens)]
        return list(zip(paths, [len(own) / batch.model.sample_rate for own in batch.recordings], strict=True))


def hear_all(batch: Encodings, tokens: Tokens, most_hearings: int = _HEARINGS) -> list[Hearing]:
    if not isinstance(batch, Encodings):
        raise ArgumentError("a transducer's decoder takes no score matrix; give the audio to its recognizer")
    recordings, heard, model = batch
    hearings = [
        Hearing(path, [Leg(own.frames, own.places)] if len(own.places) else [])
        for path, own in zip(greedy_paths(model.transducer, heard), heard, strict=True)
    ]
    gaps = [
        (item, gap)
        for item, (path, _) in enumerate(hearings if most_hearings > 1 else ())
        for gap in heard[item].without_words([(one.start, one.end) for one in _spoken(path, tokens)])
    ]
    if not gaps:
        return hearings
    excerpts = [recordings[item][gap.start * model.hop : gap.stop * model.hop] for item, gap in gaps]
    for (item, gap), found in zip(gaps, hear_all(model.score_lazily(excerpts), tokens, most_hearings - 1), strict=True):
        scores = [one.score for one in _spoken(found.path, tokens)]
        if scores and np.mean(scores) > _LEAST_MEAN_SCORE:
            path, legs = hearings[item]
            hearings[item] = Hearing(_with_path(path, found.path, gap, tokens), _with_legs(legs, found.legs, gap))
    return hearings


def _spoken(path: Path, tokens: Tokens) -> Iterator[Emitted]:
    return (one for one in path.tokens if (piece := tokens.pieces.get(one.token)) and piece.is_spoken)


def _with_path(path: Path, found: Path, gap: range, tokens: Tokens) -> Path:
    """The new words go before the next one that begins, so that the last one keeps its punctuation."""
    later = [one._replace(start=one.start + gap.start, end=one.end + gap.start) for one in found.tokens]
    following = (
        place
        for place, one in enumerate(path.tokens)
        if one.start >= gap.start and one.token in tokens.pieces and tokens.pieces[one.token].space_before
    )
    place = next(following, len(path.tokens))
    return Path([*path.tokens[:place], *later, *path.tokens[place:]], path.score + found.score)


def _with_legs(legs: list[Leg], found: list[Leg], gap: range) -> list[Leg]:
    before, after = [], []
    for frames, places in legs:
        first, end = places.searchsorted([gap.start, gap.stop]).tolist()
        before.append(Leg(frames[:first], places[:first]))
        after.append(Leg(frames[end:], places[end:]))
    inside = (Leg(frames, places + gap.start) for frames, places in found)
    return [leg for leg in (*before, *inside, *after) if len(leg.places)]


class _Walker:
    """Where one recording stands."""

    def __init__(self, item: int, first_row: int, heard: Heard) -> None:
        self.item = item
        self.row, self.end = first_row, first_row + len(heard.places)  # Among all the batch's frames.
        self.tokens: list[Emitted] = []
        self.score = 0.0
        self._places = dict(enumerate(heard.places.tolist(), first_row))
        self._symbols = 0  # On this frame.

    def emit(self, token: int, duration: int, score: float) -> None:
        place = self._places[self.row]
        self.tokens.append(Emitted(token, place, place + max(duration, 1), score))
        self._symbols += 1

    def move(self, duration: int, most_symbols: int) -> None:
        if frames := max(duration, self._symbols >= most_symbols):
            self.row += frames
            self._symbols = 0


def greedy_paths(transducer: Transducer, heard: Sequence[Heard]) -> list[Path]:
    first_rows = itertools.accumulate((len(own.places) for own in heard), initial=0)
    walkers = list(map(_Walker, itertools.count(), first_rows, heard))
    if active := [one for one in walkers if one.row < one.end]:
        encodings = torch.cat([heard[one.item].frames for one in active])
        outputs, memory = transducer.begin(len(heard))
        while active := _to_next_tokens(transducer, active, encodings, outputs):
            tokens, items = torch.tensor([(one.tokens[-1].token, one.item) for one in active], device=memory.device).T
            outputs[items], memory[items] = transducer.predict(tokens, memory[items])
    return [Path(one.tokens, one.score) for one in walkers]


def _to_next_tokens(
    transducer: Transducer, looking: list[_Walker], encodings: Tensor, outputs: Tensor
) -> list[_Walker]:
    """Return those that found one, and have frames left."""
    shape = transducer.shape
    found: list[_Walker] = []
    while looking:
        rows, items = torch.tensor([(one.row, one.item) for one in looking], device=encodings.device).T
        choices = _best(*transducer.joint(encodings[rows], outputs[items]))
        blanked: list[_Walker] = []
        for one, (token, token_score, duration, duration_score) in zip(looking, choices, strict=True):
            frames = shape.durations[int(duration)] if shape.durations else 0
            one.score += token_score + duration_score
            if token != shape.blank:
                one.emit(int(token), frames, token_score)
            one.move(max(frames, token == shape.blank), shape.most_symbols)
            if one.row < one.end:
                (blanked if token == shape.blank else found).append(one)
        looking = blanked
    return found


def _best(tokens: Tensor, durations: Tensor) -> list[list[float]]:
    """Return each row's best token and duration, each with its score, in one copy from the device."""
    token_scores, best_tokens = tokens.max(dim=1)
    none = torch.zeros_like(token_scores)
    duration_scores, best_durations = durations.max(dim=1) if durations.shape[1] else (none, none)
    rows: list[list[float]] = torch.stack([best_tokens, token_scores, best_durations, duration_scores], dim=1).tolist()
    return rows
