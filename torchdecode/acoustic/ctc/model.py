"""A Hugging Face CTC network as an acoustic model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.live import Scorer, WindowScorer
from torchdecode.acoustic.model import WIDE_BAND_HZ
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.windows import Windowing
from torchdecode.base.defaults import PathLike, locate

_WINDOWING = Windowing(whole=40, step=24, context=3)
_LEAST_SECONDS = 0.2  # Shorter input is padded, or the first convolutions would fail.
_PROBE_SECONDS = 1.92  # A whole number of frames at any usual rate.


class CtcModel(nn.Module):
    """An `AcousticModel`. Recordings are scored one at a time, because padding changes many networks' scores."""

    profile = CTC_PROFILE

    def __init__(self, network: nn.Module, extractor: Any, tokens: Tokens) -> None:
        super().__init__()
        self.network = network.eval()
        self.tokens = tokens
        self._extractor = extractor
        self.sample_rate: int = extractor.sampling_rate
        self._hop = self._find_hop()

    @property
    def units(self) -> Tokens:
        return self.tokens

    @property
    def frame_seconds(self) -> float:
        return self._hop / self.sample_rate

    @property
    def is_wide_band(self) -> bool:
        return self.sample_rate / 2 > WIDE_BAND_HZ

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Return the log probabilities of mono samples. They are small, so nothing is left for later."""
        scores = [self._score(recording).log_softmax(dim=1) for recording in recordings]
        return ScoreBatch(pad_sequence(scores, batch_first=True), [len(one) for one in scores])

    def live_scorer(self) -> Scorer:
        return WindowScorer(self.score_lazily, self.sample_rate, self.frame_seconds)

    def find_lexicon(self, given: PathLike | None) -> Path | None:
        """It has none of its own, since it spells."""
        return None if given is None else locate(given, "lexicon")

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 log probabilities (batch, frame, token), and their lengths (batch,).

        samples: (batch, sample) at `sample_rate`, between -1 and 1. lengths: (batch,). Padding may hold anything.
        """
        rows = zip(samples.detach().float().cpu().numpy(), lengths.tolist(), strict=True)
        batch = self.score_lazily([row[:length] for row, length in rows])
        return batch.inputs, torch.tensor(batch.lengths)

    def _score(self, samples: NDArray[np.float32]) -> Tensor:
        windows = _WINDOWING.cut(len(samples), self.sample_rate, self._hop)
        return torch.cat([self._logits(samples[window.samples])[window.kept] for window in windows])

    def _logits(self, samples: NDArray[np.float32]) -> Tensor:
        padded = np.pad(samples, (0, max(round(_LEAST_SECONDS * self.sample_rate) - len(samples), 0)))
        inputs = self._extractor(padded, sampling_rate=self.sample_rate, return_tensors="pt").to(self.device)
        logits: Tensor = self.network(**inputs).logits[0]
        return logits.float()

    @torch.no_grad()
    def _find_hop(self) -> int:
        """Return the samples to a frame: as stated for a network that takes samples, and as measured for any other."""
        network: Any = self.network
        ratio = getattr(network.config, "inputs_to_logits_ratio", None)
        if ratio and network.main_input_name == "input_values" and not getattr(network.config, "add_adapter", False):
            return int(ratio)
        probe = round(_PROBE_SECONDS * self.sample_rate)
        noise = np.random.default_rng(0).standard_normal(2 * probe, np.float32)
        return round(probe / (len(self._logits(noise)) - len(self._logits(noise[:probe]))))
