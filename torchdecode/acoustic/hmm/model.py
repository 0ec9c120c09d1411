"""An acoustic model of HMMs whose states emit by Gaussian mixtures (GMMs)."""

import copy
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.features.front_end import FrontEnd
from torchdecode.acoustic.hmm.gaussians import DiagonalMixtures
from torchdecode.acoustic.hmm.live import CepstralScorer
from torchdecode.acoustic.hmm.profile import GMM_PROFILE
from torchdecode.acoustic.hmm.topology import Position, Topology
from torchdecode.acoustic.live import Scorer
from torchdecode.acoustic.model import WIDE_BAND_HZ, AcousticModel, padded_on
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.defaults import DEFAULT, PathLike, locate
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.products import matmul


class Adaptation(NamedTuple):
    """A speaker's fMLLR and MLLR transforms: affine maps, whose last columns are their offsets."""

    features: Tensor  # (feature, feature + 1)
    mean_steps: Tensor  # (phone, stream, dimension, dimension + 1) from a mean to its move; only for diagonal mixtures


class GmmModel(AcousticModel):
    """Its scores are log likelihoods times `scale`."""

    units: Topology
    profile = GMM_PROFILE

    def __init__(self, front_end: FrontEnd, emissions: nn.Module, topology: Topology, scale: float = 1.0) -> None:
        super().__init__()
        self.front_end = front_end
        self.emissions = emissions
        self.units = topology
        self.sample_rate, self.hop = front_end.options.sample_rate, front_end.options.hop
        self.scale = scale
        self.checkpoint: Path | None = None  # If it came from one.
        self.coarse: GmmModel | None = None

    def find_lexicon(self, given: PathLike | None) -> Path:
        return self.checkpoint if self.checkpoint and given is None else locate(given or DEFAULT, "lexicon")

    def codebook_phones(self, mixtures: DiagonalMixtures) -> Tensor:
        """Return the phone of each codebook, or the first of them if it serves several."""
        phones = mixtures.codebooks.new_tensor(self.units.state_phones)
        nothing = phones.new_zeros(len(mixtures.coefficients))
        return nothing.scatter_reduce(0, mixtures.codebooks.long(), phones, "amin", include_self=False)

    def adapt(self, adaptation: Adaptation) -> None:
        self.front_end.adaptation = adaptation.features.reshape(self.front_end.size, self.front_end.size + 1)
        if isinstance(self.emissions, DiagonalMixtures):
            maps = adaptation.mean_steps[self.codebook_phones(self.emissions)]
            means, _ = self.emissions.means_and_precisions()
            self.emissions.move_means(matmul(means, maps[..., :-1].mT) + maps[..., None, :, -1])

    def add_coarse(self, other: "GmmModel") -> None:
        """Let another model's scores stand in for this one's in a first pass."""
        own, theirs = self.front_end.options, other.front_end.options
        if (own.sample_rate, own.hop, own.window) != (theirs.sample_rate, theirs.hop, theirs.window):
            raise ArgumentError("the coarse model's sample rate, frame shift or window is not that of the fine one")
        columns = _Columns(_nearest_states(self.units, other.units))
        self.coarse = GmmModel(other.front_end, nn.Sequential(other.emissions, columns), self.units, other.scale)

    @property
    def is_wide_band(self) -> bool:
        return self.front_end.options.high_hz > WIDE_BAND_HZ

    @property
    def device(self) -> torch.device:
        return self.front_end.window.device

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Send mono samples to the device and compute their features. Emissions follow a block at a time."""
        samples = [torch.from_numpy(recording) for recording in recordings]
        if self.device.type == "cpu":  # It gains nothing from a batch, and alone no rounding depends on companions.
            features = pad_sequence([self._features([one])[0] for one in samples], batch_first=True)
        else:
            features = self._features(samples)
        lengths = self.front_end.frame_counts(torch.tensor([len(one) for one in samples])).tolist()
        coarse = self.coarse.score_lazily(recordings) if self.coarse else None
        return ScoreBatch(features, lengths, self.score, coarse)

    def _features(self, samples: Sequence[Tensor]) -> Tensor:
        features: Tensor = self.front_end(*padded_on(self.device, samples))[0]
        return features

    def for_short_phrases(self) -> "GmmModel":
        """Its cepstral mean is that of the speech alone. It shares all the tensors."""
        front_end = copy.copy(self.front_end)
        front_end.mean_skips_pauses = True
        model = GmmModel(front_end, self.emissions, self.units, self.scale)
        model.checkpoint = self.checkpoint
        model.coarse = self.coarse and self.coarse.for_short_phrases()
        return model

    def live_scorer(self, pause: float) -> Scorer:
        return CepstralScorer(self.front_end, self.score, self.units.state_count)

    def score(self, features: Tensor) -> Tensor:
        scores: Tensor = self.emissions(features)
        return scores if self.scale == 1 else scores * self.scale

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        features, frame_counts = self.front_end(samples, lengths)
        return self.score(features), frame_counts


class _Columns(nn.Module):
    columns: Tensor

    def __init__(self, columns: list[int]) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(columns))

    def forward(self, scores: Tensor) -> Tensor:
        return scores.index_select(-1, self.columns)


def _nearest_states(fine: Topology, coarse: Topology) -> list[int]:
    """Return for each fine state the coarse one that most of its contexts have."""
    if lacking := sorted(set(fine.phones) - set(coarse.phones)):
        raise ArgumentError(f"the coarse model lacks the phones {' '.join(lacking)}")
    coarse_phones = [coarse.phones.index(name) for name in fine.phones]
    votes = [Counter[int]() for _ in range(fine.state_count)]
    for unit, (context, states) in enumerate(zip(fine.unit_context.tolist(), fine.unit_states.tolist(), strict=True)):
        position, *fine_phones = context
        phone, left, right = (coarse_phones[one] for one in fine_phones)
        has_context = unit >= len(fine.phones)
        hmm = coarse.hmm(left, phone, right, Position(position)) if has_context else coarse.plain_hmm(phone)
        for depth, state in enumerate(states):
            votes[state][hmm.states[depth * len(hmm.states) // len(states)]] += 1
    return [max(own, key=own.__getitem__, default=0) for own in votes]
