"""A CTC network as an acoustic model."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.ctc.networks import CtcNetwork, Recordings
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.profile import Profile
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.windows import Windowing
from torchdecode.base.errors import ArgumentError

_WINDOWING = Windowing(whole=40, step=24, context=3)
_LEAST_SECONDS = 0.2  # Shorter input is padded, or the first convolutions would fail.
_PROBE_SECONDS = 1.92  # A whole number of frames at any usual rate.
_PADDING_TOLERANCE = 0.02  # In log probability. Rounding on a GPU stays below it, and a leak of padding does not.


class CtcModel(AcousticModel):
    """It batches only if a trial shows that padding leaves the network's scores alone."""

    units: Tokens

    def __init__(self, network: CtcNetwork, tokens: Tokens, profile: Profile = CTC_PROFILE) -> None:
        super().__init__()
        self.network = network
        self.units = tokens
        self.profile = profile
        self.sample_rate = network.sample_rate
        self._is_safe_to_pad: bool | None = None
        self.hop = network.stated_hop or self._measure_hop()

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Return the log probabilities of mono samples. They are small, so nothing is left for later."""
        windows = [_WINDOWING.cut(len(recording), self.sample_rate, self.hop) for recording in recordings]
        heard = [
            recording[window.samples] for recording, own in zip(recordings, windows, strict=True) for window in own
        ]
        size = len(recordings) if len(recordings) > 1 and self._can_pad() else 1
        logits = (one for first in range(0, len(heard), size) for one in self._logits(heard[first : first + size]))
        scores = [torch.cat([next(logits)[window.kept] for window in own]).log_softmax(dim=1) for own in windows]
        return ScoreBatch(pad_sequence(scores, batch_first=True), [len(one) for one in scores])

    def _logits(self, recordings: Recordings) -> list[Tensor]:
        least = round(_LEAST_SECONDS * self.sample_rate)
        logits, lengths = self.network([np.pad(one, (0, max(least - len(one), 0))) for one in recordings])
        if logits.shape[2] != self.units.columns:
            advice = self.units.advise_on_columns(logits.shape[2])
            raise ArgumentError(f"the model gives logits {tuple(logits.shape)} as (batch, frame, token), but {advice}")
        frames = [logits.shape[1]] * len(logits) if lengths is None else lengths.tolist()
        return [own[:count].float() for own, count in zip(logits, frames, strict=True)]

    @property
    def _probes(self) -> Recordings:
        """Noise, and twice as much."""
        size = round(_PROBE_SECONDS * self.sample_rate)
        noise = 0.1 * np.random.default_rng(0).standard_normal(2 * size, np.float32)
        return noise[:size], noise

    @torch.no_grad()
    def _measure_hop(self) -> int:
        short, long = self._probes
        added_frames = len(self._logits([long])[0]) - len(self._logits([short])[0])
        if added_frames <= 0:
            raise ArgumentError("the model gives no more frames for longer audio, so its frame rate cannot be found")
        return round(len(short) / added_frames)

    def _can_pad(self) -> bool:
        if self._is_safe_to_pad is None:
            self._is_safe_to_pad = self.network.hears_lengths and self._try_padding()
        return self._is_safe_to_pad

    @torch.no_grad()
    def _try_padding(self) -> bool:
        alone, padded = (self._logits(batch)[0].log_softmax(dim=1) for batch in (self._probes[:1], self._probes))
        return alone.shape == padded.shape and torch.allclose(alone, padded, rtol=0, atol=_PADDING_TOLERANCE)
