"""The profile of Gaussian log likelihoods, fitted to en-us on LibriSpeech."""

from collections.abc import Mapping
from typing import Any

from torchdecode.acoustic.profile import Allowance, Preset, Profile, Settings, Spotting, TextFit, Use, WordAllowance
from torchdecode.base.calibration import Calibration

# A first pass must be wider than a search that has the whole LM and the fine scores.
_TWO_PASS = {"beam": 110, "word_beam": 80, "graph_beam": 75, "max_hypotheses": 1500}
# A grammar has few hypotheses, and none to spare.
_GRAMMAR = {"beam": 130, "word_beam": 100, "max_hypotheses": 1500}
# With an n-gram, this saves three tenths of the beam search's time, for about 0.2 more errors in a hundred words.
_QUICK = {"word_beam": 45, "max_hypotheses": 400}
_PHONES = {"lm_weight": 5.0, "word_bonus": -2.0, "beam": 50, "word_beam": 40}
_CONFIDENCE = Calibration(scale=0.6, slope=0.7, offset=-0.25)  # By logistic regression.


def _wide(use: Use) -> Settings:
    return (
        (_TWO_PASS if use.search == "two-pass" else {})
        | (_GRAMMAR if use.has_grammar else {})
        | (_PHONES if use.of_phones else {})
    )


def _quick(use: Use) -> Settings:
    return {**_wide(use), **_QUICK}


def _default_preset(use: Use, given: Mapping[str, Any]) -> Preset:
    is_usual = use.search == "beam" and not (use.has_grammar or use.has_hotwords or use.of_phones)
    return Preset("quick", _quick(use)) if is_usual else Preset("wide", _wide(use))


GMM_PROFILE = Profile(
    presets={"quick": _quick, "wide": _wide},
    default_preset=_default_preset,
    usual_beam=85,
    tuning_steps={"lm_weight": 2.0, "word_bonus": 4.0},
    confidence=_CONFIDENCE,
    confidence_without_lm=_CONFIDENCE,
    isolated_confidence=Calibration(scale=0.08, slope=0.92, offset=-0.3),
    isolated_confidence_without_lm=Calibration(scale=0.08, slope=0.41, offset=0.0),
    text_fit=TextFit(filler_shortfall=6.5, detour_cost=40.0, even_shortfall=8.7, confidence_slope=0.93),
    spotting=Spotting(
        filler_shortfall=6.5, slope=0.044, phone_cost=-4.2, offset=-6.5, allowance=7.0, even_loss=42.0, loss_slope=0.08
    ),
    no_match=Allowance(for_each_frame=5.5, once=130.0),
    garbage_shortfall=5.5,
    wrong_word=WordAllowance(usual=3.5, for_each_frame=2.0, once=55.0),
    bytes_per_second=0.5e6,
)
