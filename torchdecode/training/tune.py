"""Finds the weights that give the fewest word errors on scores that were computed once."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from torchdecode.acoustic.load import Model
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.source import Source
from torchdecode.recognition.decoder import Decoder
from torchdecode.results.wer import WordErrors, word_errors
from torchdecode.search.choice import options_for, searchers_for
from torchdecode.search.core.handover import blocks_on_cpu
from torchdecode.search.core.result import Request

_ROUNDS = 3  # Each halves the steps.
_MOST_MOVES = 12  # In a round.


class Trial(NamedTuple):
    settings: dict[str, float]
    errors: WordErrors


@torch.inference_mode()
def score_once(model: Model, path: Path | Source) -> ScoreBatch:
    """Return all of a recording's scores, on the CPU."""
    batch = model.score_lazily([load_audio(path, None, model.sample_rate)])
    blocks = [torch.from_numpy(block.copy()) for _, block in blocks_on_cpu(batch)]
    return ScoreBatch(torch.cat(blocks, dim=1), batch.lengths) if blocks else batch


def tune(
    decoder: Decoder,
    given: Mapping[str, float],
    scores: Mapping[str, ScoreBatch],
    references: Mapping[str, str],
    on_trial: Callable[[Trial], None] = lambda _: None,
) -> tuple[Trial, Trial]:
    """Return the decoder's own settings and the best that were found. Each batch holds one recording.

    given: the settings that the decoder was made with. Beams that are not among them follow the weights.

    This is a compass search: step along each setting, either way, for as long as that removes errors.
    """
    steps = _first_steps(decoder)

    @functools.cache
    def attempt(values: tuple[float, ...]) -> Trial:
        settings = dict(zip(steps, values, strict=True))
        searchers = searchers_for(decoder._space, options_for(decoder._space, {**given, **settings}), "compiled")
        texts = {name: searchers.search(batch, Request(1))[0].text for name, batch in scores.items()}
        on_trial(trial := Trial(settings, word_errors(references, texts)))
        return trial

    best = first = attempt(tuple(getattr(decoder._options, name) for name in steps))
    for _ in range(_ROUNDS):
        for _ in range(_MOST_MOVES):
            rival = min(map(attempt, _neighbours(best.settings, steps)), key=lambda trial: trial.errors.errors)
            if rival.errors.errors >= best.errors.errors:
                break
            best = rival
        steps = {name: step / 2 for name, step in steps.items()}
    return first, best


def _first_steps(decoder: Decoder) -> dict[str, float]:
    """Leave out the settings that can have no effect."""
    if not decoder._space.is_ctc:
        return {"lm_weight": 2.0, "word_bonus": 4.0}
    steps = {"lm_weight": 0.2} if decoder._space.lm.has_words else {}
    steps["word_bonus"] = 1.0
    if decoder._options.unknown_cost < math.inf and (steps.get("lm_weight") or decoder._space.pronouncer.lexicon):
        steps["unknown_cost"] = 2.0
    return steps


def _neighbours(settings: dict[str, float], steps: dict[str, float]) -> list[tuple[float, ...]]:
    moved = (settings | {name: round(settings[name] + way * steps[name], 6)} for name in steps for way in (-1, 1))
    return [tuple(one.values()) for one in moved if one.get("lm_weight", 0) >= 0]
