"""Tunes CTC decoders on the even lines of some corpora, and races them on the odd ones."""

import json
import math
import random
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bench_corpus import table
from ctc_entrants import OURS, OURS_WITH_BINARY, PEERS, Decode, Entrant
from torch import Tensor

import torchdecode
from torchdecode.base.storage.cache import digest
from torchdecode.scoring.counts import WordErrors
from torchdecode.training.tune import compass_search

TURN = 25  # Decoders take turns after this many recordings, so that a drift in the machine's speed hits them alike.
_ORDER = random.Random(0)  # Of the turns. A decoder gains by following one that shares its code or its LM.

Makers = Mapping[str, Callable[[], Decode]]


class Corpus(NamedTuple):
    name: str
    texts: dict[str, str]
    scores: dict[str, Tensor]
    frame_seconds: float

    @property
    def seconds(self) -> float:
        return sum(scores.shape[1] for scores in self.scores.values()) * self.frame_seconds

    def lines(self, *, odd: bool) -> "Corpus":
        names = list(self.texts)[0 if odd else 1 :: 2]
        return self._replace(
            texts={name: self.texts[name] for name in names}, scores={name: self.scores[name] for name in names}
        )

    def errors(self, heard: Mapping[str, str]) -> WordErrors:
        return torchdecode.word_errors(self.texts, heard, english=True)

    def wer(self, heard: Mapping[str, str]) -> float:
        return self.errors(heard).wer


class Row(NamedTuple):
    wer: float
    speed: float


def tuned(entrants: Mapping[str, Entrant], corpora: Sequence[Corpus], lm: Path, out: Path) -> Makers:
    """Give each the weights with the fewest errors, by the search of `torchdecode tune`. They are kept in `out`."""
    even = [corpus.lines(odd=False) for corpus in corpora]

    def count_errors(entrant: Entrant, weights: dict[str, float]) -> float:
        if min(weights.get("lm_weight", 0), weights.get("alpha", 0)) < 0:
            return math.inf
        decode = entrant.make(**weights)
        heard = ({name: decode(scores) for name, scores in corpus.scores.items()} for corpus in even)
        return sum(corpus.errors(own).errors for corpus, own in zip(even, heard, strict=True))

    weights: dict[str, dict[str, float]] = {}
    for label, entrant in entrants.items():
        if not entrant.steps:
            continue
        path = out / f"weights-{digest(label, lm.name, *(repr((one.name, one.frame_seconds)) for one in corpora))}.json"
        if not path.exists():
            path.write_text(json.dumps(compass_search(partial(count_errors, entrant), entrant.start, entrant.steps)))
        weights[label] = json.loads(path.read_text())
        print(f"{label} is tuned to {weights[label]}", flush=True)
    return {label: partial(one.make, **weights.get(one.weights_of or label, {})) for label, one in entrants.items()}


def compare(corpus: Corpus, makers: Makers, repeats: int) -> None:
    """Each round makes the decoders afresh, so that none can remember a recording from an earlier one."""
    odd = corpus.lines(odd=True)
    rounds = [_race(odd, {label: make() for label, make in makers.items()}) for _ in range(max(repeats, 1))]
    speeds = {label: statistics.median(one[label].speed for one in rounds) for label in makers}
    title = f"{odd.name}, odd lines: {len(odd.texts)} recordings, {odd.seconds / 60:.1f} minutes"
    table(title, ("", "WER", "x real time"), ((label, rounds[0][label].wer, round(speeds[label])) for label in makers))
    for rival in (*PEERS, OURS_WITH_BINARY):
        ratios = sorted(one[OURS].speed / one[rival].speed for one in rounds)
        print(f"{statistics.median(ratios):.2f} times as fast as {rival} ({ratios[0]:.2f} to {ratios[-1]:.2f})")


def _race(corpus: Corpus, decoders: Mapping[str, Decode]) -> dict[str, Row]:
    names = list(corpus.texts)
    seconds = dict.fromkeys(decoders, 0.0)
    heard: dict[str, dict[str, str]] = {label: {} for label in decoders}
    for decode in decoders.values():
        decode(corpus.scores[names[0]].flip(1))  # Warms up on something that is not in the race.
    for first in range(0, len(names), TURN):
        for label in _ORDER.sample(list(decoders), len(decoders)):
            started = time.process_time()
            heard[label] |= {name: decoders[label](corpus.scores[name]) for name in names[first : first + TURN]}
            seconds[label] += time.process_time() - started
    return {label: Row(corpus.wer(own), corpus.seconds / seconds[label]) for label, own in heard.items()}
