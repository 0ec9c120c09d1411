"""The profile of CTC log probabilities, fitted to wav2vec2-base-960h on LibriSpeech."""

import math
from collections.abc import Mapping
from typing import Any

from torchdecode.acoustic.profile import Allowance, Profile, Spotting, TextFit, Use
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
# These suit an LM on sure and unsure speech alike. A weight that a user gives is for the scores as they are.
# They are for letters only: where one token is a whole word, softer scores let the LM drop words.
_TEMPERED_WEIGHTS = {"lm_weight": 0.5, "word_bonus": 0.3, "unknown_cost": 1.0, "max_temperature": 3.0}
_TEMPERED_LIMITS = {"token_beam": 4.0, "max_hypotheses": 18, "graph_beam": 8.0}  # Softer scores would fill wider ones.
_HOTWORD_TOKEN_BEAM = 6.0  # Wider lets hotwords be heard anywhere in unsure speech.
_HYPOTHESES_WHEN_SUMMING = 512  # Sentences are then kept apart, and their variants would crowd out all else.
# With known words only, a word must be forced into the lexicon against the scores. That takes wide beams.
_CLOSED_BEAM = 16.0
_CLOSED_LM_SPREAD = 8  # How far the LM scores of rivals lie apart, in natural logs.
# Otherwise, spelling a word out must stay in the race until the known words that begin alike have dropped out.
_OPEN_BEAM = 3
_OPEN_LM_SPREAD = 12


def _suit(given: Mapping[str, Any], use: Use) -> Mapping[str, float]:
    """The beams follow the weights."""
    weights = _weights(given, use)
    chosen = {**_DEFAULTS, "max_temperature": 1.0, **weights, **given}
    limits = _closed_limits(chosen) if chosen["unknown_cost"] == math.inf else _open_limits(chosen, use)
    if given.get("sum_alignments"):
        limits["max_hypotheses"] = _HYPOTHESES_WHEN_SUMMING
    return {**weights, **limits, "word_beam": given.get("beam", limits["beam"])}


def _weights(given: Mapping[str, Any], use: Use) -> Mapping[str, float]:
    weights: dict[str, float] = {} if use.has_lm else {"lm_weight": 0.0, "word_bonus": 0.0}
    if not use.spells:
        return weights | {"unknown_cost": math.inf}
    has_own_weights = given.keys() & (_TEMPERED_WEIGHTS.keys() - {"max_temperature"})
    is_untempered = has_own_weights or given.get("max_temperature") == 1 or given.get("sum_alignments")
    return _TEMPERED_WEIGHTS if use.has_lm and use.has_plain_letters and not is_untempered else weights


def _closed_limits(chosen: Mapping[str, float]) -> dict[str, float]:
    return {"token_beam": _CLOSED_BEAM, "beam": _CLOSED_BEAM + _CLOSED_LM_SPREAD * chosen["lm_weight"]}


def _open_limits(chosen: Mapping[str, float], use: Use) -> dict[str, float]:
    lm_weight = max(chosen["lm_weight"], _DEFAULTS["lm_weight"])
    spelling_cost = max(chosen["unknown_cost"] - chosen["word_bonus"], 0)
    limits = {"beam": _OPEN_BEAM + _OPEN_LM_SPREAD * lm_weight + spelling_cost}
    if use.has_hotwords:
        return limits | {"token_beam": _HOTWORD_TOKEN_BEAM}
    return limits | _TEMPERED_LIMITS if chosen["max_temperature"] > 1 and use.search == "beam" else limits


CTC_PROFILE = Profile(
    defaults=_DEFAULTS,
    suit=_suit,
    tuning_steps={"lm_weight": 0.2, "word_bonus": 1.0, "unknown_cost": 2.0},
    confidence=Calibration(scale=0.6, slope=0.83, offset=-0.05),  # All by logistic regression.
    confidence_without_lm=Calibration(scale=0.6, slope=1.16, offset=0.7),
    tempered_confidence=Calibration(scale=0.6, slope=0.51, offset=-0.07, cost_slope=-1.85),
    hotword_weight=8.0,
    text_fit=TextFit(filler_shortfall=4.0, detour_cost=10.0, even_shortfall=5.2, confidence_slope=1.2),
    spotting=Spotting(filler_shortfall=1.0, slope=0.59, phone_cost=-0.43, offset=-0.26),
    phone_defaults={"word_bonus": 0.0},
    no_match=Allowance(for_each_frame=0.1, once=18.0),
    bytes_per_second=30e6,  # The first convolution of wav2vec2 gives 6.5 MB, which its norm and activation copy.
)
