"""The profiles of the Parakeet models."""

import dataclasses

from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.profile import Preset
from torchdecode.base.calibration import Calibration

_BYTES_PER_SECOND = 8e6  # The first convolution gives 3.3 MB in float32, which its activation copies.
_PIECE_SECONDS = (12.0, 28.0)  # Shorter ones lack context, and have a sixth more errors in conversation.

PARAKEET_CTC_PROFILE = dataclasses.replace(
    CTC_PROFILE, bytes_per_second=_BYTES_PER_SECOND, piece_seconds=_PIECE_SECONDS
)
TRANSDUCER_PROFILE = dataclasses.replace(
    PARAKEET_CTC_PROFILE,
    presets={"transducer": lambda _: {}},
    default_preset=lambda *_: Preset("transducer", {}),
    greedy_confidence=Calibration(scale=1.0, slope=0.75, offset=0.17),
    own_searches={"greedy": "torchdecode.search.greedy.transducer:GreedyTransducerSearch"},
)
