"""The profile of CTC log probabilities, fitted to wav2vec2-base-960h on LibriSpeech."""

import math
from collections.abc import Mapping
from typing import Any

from torchdecode.acoustic.profile import Allowance, Profile, Use
from torchdecode.base.calibration import Calibration

_DEFAULTS = {
    "lm_weight": 0.4,
    "word_bonus": 1.0,
    "unknown_cost": 1.0,
    "beam": 7.8,  # What `_suit` makes of the three above.
    "word_beam": 7.8,
    "graph_beam": 10.0,
    "token_beam": 5.0,
    "max_hypotheses": 64,
    "boundary_frames": 2,
    "word_envelope": 15.0,
    "phone_envelope": 20.0,
    "envelope_width": 6.0,
}
_HYPOTHESES_WHEN_SUMMING = 512  # Sentences are then kept apart, and their variants would crowd out all else.
# With known words only, a word must be forced into the lexicon against the scores. That takes wide beams.
_CLOSED_BEAM = 16.0
_CLOSED_LM_SPREAD = 8  # How far the LM scores of rivals lie apart, in natural logs.
# Otherwise, spelling a word out must stay in the race until the known words that begin alike have dropped out.
_OPEN_BEAM = 3
_OPEN_LM_SPREAD = 12


def _suit(given: Mapping[str, Any], use: Use) -> Mapping[str, float]:
    """The beams follow the weights."""
    suited: dict[str, float] = {} if use.has_lm else {"lm_weight": 0.0, "word_bonus": 0.0}
    if not use.spells:
        suited["unknown_cost"] = math.inf
    if given.get("sum_alignments"):
        suited["max_hypotheses"] = _HYPOTHESES_WHEN_SUMMING

    chosen = {**_DEFAULTS, **suited, **given}
    if chosen["unknown_cost"] == math.inf:
        suited["token_beam"] = _CLOSED_BEAM
        suited["beam"] = _CLOSED_BEAM + _CLOSED_LM_SPREAD * chosen["lm_weight"]
    else:
        lm_weight = max(chosen["lm_weight"], _DEFAULTS["lm_weight"])
        spelling_cost = max(chosen["unknown_cost"] - chosen["word_bonus"], 0)
        suited["beam"] = _OPEN_BEAM + _OPEN_LM_SPREAD * lm_weight + spelling_cost
    suited["word_beam"] = given.get("beam", suited["beam"])
    return suited


CTC_PROFILE = Profile(
    defaults=_DEFAULTS,
    suit=_suit,
    tuning_steps={"lm_weight": 0.2, "word_bonus": 1.0, "unknown_cost": 2.0},
    confidence=Calibration(scale=0.6, slope=0.83, offset=-0.05),  # Both by logistic regression.
    confidence_without_lm=Calibration(scale=0.6, slope=1.16, offset=0.7),
    no_match=Allowance(for_each_frame=0.1, once=18.0),
)
