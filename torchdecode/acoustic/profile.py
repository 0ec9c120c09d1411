"""What is fitted to the scale and the sharpness of one kind of scores. Each kind of model has its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchdecode.base.calibration import Calibration


class Use(NamedTuple):
    """What the scores are about to be searched with."""

    search: str
    has_lm: bool
    has_grammar: bool
    spells: bool  # Whether an out-of-vocabulary word can be spelled out.
    has_plain_letters: bool = False  # As in `SearchSpace`.
    has_hotwords: bool = False


class Allowance(NamedTuple):
    """How far a path may fall short of the best columns, and still match a grammar."""

    for_each_frame: float
    once: float


class OwnLm(NamedTuple):
    """An LM that comes with a model, and the weights that its maker chose."""

    path: Path
    settings: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    defaults: Mapping[str, float]  # Search settings, where they differ from those that the options declare.
    suit: Callable[[Mapping[str, Any], Use], Mapping[str, float]]  # More defaults, given a user's own settings.
    tuning_steps: Mapping[str, float]  # The first steps that `tune` takes along each setting.
    confidence: Calibration
    confidence_without_lm: Calibration
    no_match: Allowance
    hotword_weight: float = 5.0  # In natural logs, for each time that a phrase without a weight is said.
    tempered_confidence: Calibration | None = None
    isolated_confidence: Calibration | None = None  # For single words, whose scores are taken as they are.
    isolated_confidence_without_lm: Calibration | None = None
    own_lm: Callable[[], OwnLm | None] | None = None  # Finds it, which may take a download.
