"""The profiles of the Parakeet models."""

import dataclasses

from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.profile import Allowance, Preset, Settings, Use
from torchdecode.base.calibration import Calibration

_BYTES_PER_SECOND = 8e6  # The first convolution gives 3.3 MB in float32, which its activation copies.
_PIECE_SECONDS = (12.0, 28.0)  # Shorter ones lack context, and have a sixth more errors in conversation.

PARAKEET_CTC_PROFILE = dataclasses.replace(
    CTC_PROFILE, bytes_per_second=_BYTES_PER_SECOND, piece_seconds=_PIECE_SECONDS
)


def _transducer(use: Use) -> Settings:
    settings = {"lm_weight": 0.25 if use.has_lm else 0.0, "word_bonus": 0.0, "unknown_cost": 0.0, "graph_beam": 10.0}
    if use.has_grammar:
        return settings | {"beam": 10.0, "token_beam": 15.0, "max_hypotheses": 8}
    return settings | {"beam": 5.0, "token_beam": 12.0 if use.has_hotwords else 5.0, "max_hypotheses": 4}


_TUNING_STEPS = {"lm_weight": 0.1, "word_bonus": 0.5, "unknown_cost": 1.0}
_CONFIDENCE = Calibration(scale=1.0, slope=0.95, offset=-0.58)
TRANSDUCER_PROFILE = dataclasses.replace(
    PARAKEET_CTC_PROFILE,
    presets={"transducer": _transducer},
    default_preset=lambda use, _: Preset("transducer", _transducer(use)),
    tuning_steps=_TUNING_STEPS,
    confidence=_CONFIDENCE,
    confidence_without_lm=_CONFIDENCE,
    greedy_confidence=Calibration(scale=1.0, slope=0.75, offset=0.17),
    no_match=Allowance(for_each_frame=0.0, once=18.0),
    own_searches={
        "greedy": "torchdecode.search.greedy.transducer:GreedyTransducerSearch",
        "beam": "torchdecode.search.transducer.search:TransducerSearch",
    },
    own_settings=(*_TUNING_STEPS, "beam", "token_beam", "graph_beam", "max_hypotheses", "tolerance"),
)
