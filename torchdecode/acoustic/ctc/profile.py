"""The profile of CTC log probabilities, fitted to wav2vec2-base-960h, and for word pieces to parakeet-ctc-0.6b."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from torchdecode.acoustic.profile import Allowance, Preset, Profile, Settings, Spotting, TextFit, Use
from torchdecode.base.calibration import Calibration

PLAIN_WEIGHTS = {"lm_weight": 0.4, "word_bonus": 1.0, "unknown_cost": 1.0, "max_temperature": 1.0}
_LIMITS = {
    "graph_beam": 10.0,
    "token_beam": 5.0,
    "max_hypotheses": 64,
    "boundary_frames": 2,
    "word_envelope": 15.0,
    "phone_envelope": 20.0,
    "envelope_width": 6.0,
}
# For letters, with an LM on sure and unsure speech alike. Softer scores would fill wider limits.
_TEMPERED_WEIGHTS = PLAIN_WEIGHTS | {
    "lm_weight": 0.5,
    "word_bonus": 0.3,
    "spelling_weight": 0.3,
    "max_temperature": 3.0,
}
_TEMPERED_LIMITS = {"token_beam": 4.0, "max_hypotheses": 18, "graph_beam": 6.0}
# A model of word pieces knows much of the language, and spells better than an LM's vocabulary can tell.
_PIECES_WEIGHTS = PLAIN_WEIGHTS | {"lm_weight": 0.25, "word_bonus": 0.5, "unknown_cost": 0.5, "spelling_weight": 0.1}
_PIECES_LIMITS = {"token_beam": 3.0, "max_hypotheses": 20, "graph_beam": 5.0}
_WEIGHTS = {"tempered": _TEMPERED_WEIGHTS, "pieces": _PIECES_WEIGHTS, "plain": PLAIN_WEIGHTS}

_HOTWORD_TOKEN_BEAMS = {"tempered": 6.0, "pieces": 8.0, "plain": 6.0}  # Wider lets them be heard in any unsure speech.
_HOTWORD_ROOM = 2.6  # In the beam, for what a partial match is put ahead.
_HYPOTHESES_WHEN_SUMMING = 512  # Sentences are then kept apart, and their variants would crowd out all else.
# With known words only, a word must be forced into the lexicon against the scores. That takes wide beams.
_CLOSED_BEAM = 16.0
_CLOSED_LM_SPREAD = 8  # How far the LM scores of rivals lie apart, in natural logs.
# Otherwise, spelling a word out must stay in the race until the known words that begin alike have dropped out.
_OPEN_BEAM = 3
_OPEN_LM_SPREAD = 12
_RARE_WORD_SPREAD = 8  # Beyond that, where a spelled word pays as a rare one from its first token on.


def _preset(name: str, use: Use) -> Settings:
    return _with_limits(name, _weights(_WEIGHTS[name], use), use)


def _default_preset(use: Use, given: Mapping[str, Any]) -> Preset:
    """Weights that were tuned keep their meaning: they are for the scores as they are, in beams that hold them."""
    own = {name: value for name, value in given.items() if name in PLAIN_WEIGHTS}
    sums = bool(given.get("sum_alignments"))
    wants_true_scores = own.keys() - {"max_temperature"} or own.get("max_temperature") == 1 or sums
    name = "plain"
    if use.spells and use.has_lm and not (use.of_phones or wants_true_scores):
        name = "tempered" if use.has_plain_letters else "pieces" if use.has_word_pieces else "plain"
    if wants_true_scores and "spelling_weight" in given:
        own["spelling_weight"] = given["spelling_weight"]
    settings = _with_limits(name, _weights(_WEIGHTS[name], use) | own, use)
    return Preset(name, {**settings, "max_hypotheses": _HYPOTHESES_WHEN_SUMMING} if sums else settings)


def _weights(usual: Settings, use: Use) -> dict[str, float]:
    weights = dict(usual)
    if not use.has_lm:
        weights |= {"lm_weight": 0.0, "word_bonus": 0.0}
    if use.of_phones:
        weights["word_bonus"] = 0.0
    if not use.spells:
        weights["unknown_cost"] = math.inf
    return weights


def _with_limits(name: str, weights: Settings, use: Use) -> Settings:
    limits = _closed_limits(weights) if weights["unknown_cost"] == math.inf else _open_limits(name, weights, use)
    # Words may begin anywhere in the beam. Only the envelope search measures that from another best score.
    return {**_LIMITS, **weights, **limits, "word_beam": limits["beam"] if use.search == "envelope" else math.inf}


def _closed_limits(weights: Settings) -> dict[str, float]:
    return {"token_beam": _CLOSED_BEAM, "beam": round(_CLOSED_BEAM + _CLOSED_LM_SPREAD * weights["lm_weight"], 6)}


def _open_limits(name: str, weights: Settings, use: Use) -> dict[str, float]:
    spread = _OPEN_LM_SPREAD + (name == "plain") * _RARE_WORD_SPREAD * (1 - weights.get("spelling_weight", 1))
    lm_weight = max(weights["lm_weight"], PLAIN_WEIGHTS["lm_weight"])
    beam = _OPEN_BEAM + spread * lm_weight + max(weights["unknown_cost"] - weights["word_bonus"], 0)
    if use.has_hotwords:
        return {"beam": round(beam + _HOTWORD_ROOM, 6), "token_beam": _HOTWORD_TOKEN_BEAMS[name]}
    narrower = _PIECES_LIMITS if name == "pieces" else _TEMPERED_LIMITS if weights["max_temperature"] > 1 else {}
    return {"beam": round(beam, 6), **(narrower if use.search == "beam" else {})}


CTC_PROFILE = Profile(
    presets={name: partial(_preset, name) for name in _WEIGHTS},
    default_preset=_default_preset,
    usual_beam=7.8,
    tuning_steps={"lm_weight": 0.2, "word_bonus": 1.0, "unknown_cost": 2.0},
    confidence=Calibration(scale=0.6, slope=0.83, offset=-0.05),  # All by logistic regression.
    confidence_without_lm=Calibration(scale=0.6, slope=1.16, offset=0.7),
    tempered_confidence=Calibration(scale=0.6, slope=0.46, offset=-0.06, cost_slope=-1.82),
    pieces_confidence=Calibration(scale=0.6, slope=0.66, offset=-0.79, cost_slope=-0.63),
    greedy_confidence=Calibration(scale=1.0, slope=0.9, offset=-0.85),
    hotword_weight=8.0,
    text_fit=TextFit(filler_shortfall=4.0, detour_cost=10.0, even_shortfall=5.2, confidence_slope=1.2),
    spotting=Spotting(
        filler_shortfall=1.0, slope=0.59, phone_cost=-0.43, offset=-0.26, allowance=1.0, even_loss=11.0, loss_slope=0.5
    ),
    garbage_shortfall=2.0,
    no_match=Allowance(for_each_frame=0.1, once=18.0),
    bytes_per_second=30e6,  # The first convolution of wav2vec2 gives 6.5 MB, which its norm and activation copy.
)
