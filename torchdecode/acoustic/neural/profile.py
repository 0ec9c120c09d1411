"""The profile of a head's scaled log posteriors, fitted to en-us-neural on read, ordinary and accented speech."""

from collections.abc import Mapping
from typing import Any

from torchdecode.acoustic.profile import Allowance, Preset, Profile, Settings, Spotting, TextFit, Use, WordAllowance
from torchdecode.base.calibration import Calibration

# The search is a small part of the work beside an encoder, so it can afford to be wider than for Gaussians.
_DEFAULTS = {"lm_weight": 8.0, "beam": 100, "word_beam": 70, "envelope_width": 60}
# A first pass must be wider than a search that has the whole LM.
_TWO_PASS = {"beam": 130, "word_beam": 100, "graph_beam": 100, "max_hypotheses": 3000}
# A grammar has few hypotheses, and none to spare.
_GRAMMAR = {"beam": 130, "word_beam": 100, "max_hypotheses": 1500}
_PHONES = {"lm_weight": 4.0, "word_bonus": -2.0, "beam": 60, "word_beam": 50}
_CONFIDENCE = Calibration(scale=0.7, slope=0.7, offset=-0.4)  # All by logistic regression.


def _neural(use: Use) -> Settings:
    searched = _TWO_PASS if use.search == "two-pass" else _GRAMMAR if use.has_grammar else {}
    return {**_DEFAULTS, **searched, **(_PHONES if use.of_phones else {})}


def _default_preset(use: Use, given: Mapping[str, Any]) -> Preset:
    return Preset("neural", _neural(use))


NEURAL_PROFILE = Profile(
    presets={"neural": _neural},
    default_preset=_default_preset,
    usual_beam=_DEFAULTS["beam"],
    isolated_defaults={"short_list": 60},
    tuning_steps={"lm_weight": 2.0, "word_bonus": 4.0},
    confidence=_CONFIDENCE,
    confidence_without_lm=_CONFIDENCE,
    isolated_confidence=Calibration(scale=0.05, slope=0.74, offset=0.84),
    isolated_confidence_without_lm=Calibration(scale=0.1, slope=0.59, offset=0.62),
    text_fit=TextFit(filler_shortfall=8.0, detour_cost=30.0, even_shortfall=12.0, confidence_slope=0.78),
    spotting=Spotting(
        filler_shortfall=6.0, slope=0.089, phone_cost=-0.6, offset=-3.5, allowance=7.0, even_loss=28.0, loss_slope=0.12
    ),
    no_match=Allowance(for_each_frame=4.5, once=90.0),
    garbage_shortfall=5.0,
    wrong_word=WordAllowance(usual=2.0, for_each_frame=5.0, once=40.0),
    bytes_per_second=2e6,  # For Whisper base.
)
