"""The parameters of a model that we train, and the modules that they make."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdecode.acoustic.features.front_end import FrontEnd, FrontEndOptions
from torchdecode.acoustic.hmm.full_covariance import QuantisedEmissions, SharedCovarianceMixtures
from torchdecode.acoustic.hmm.gaussians import ContinuousMixtures, Gaussians
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.tying import Tying

KINDS = ("diagonal", "full", "vq")


class Emissions(NamedTuple):
    """Float32, on the CPU. A Gaussian with the weight 0 is unused."""

    kind: str
    weights: Tensor  # (state, gaussian), or for vq (state, code)
    means: Tensor  # (state, gaussian, feature), or for vq (code, feature)
    spread: Tensor  # diagonal: variances, like the means. full: (phone, feature, feature). vq: (feature, feature).

    @property
    def gaussian_count(self) -> int:
        return len(self.means) if self.kind == "vq" else int(self.weights.count_nonzero())

    def module(self, state_phones: NDArray[np.int32]) -> nn.Module:
        if self.kind == "diagonal":
            gaussians = Gaussians([self.means.numpy()], [self.spread.numpy()])
            return ContinuousMixtures(gaussians, self.weights.T[None].contiguous().numpy())
        if self.kind == "full":
            return SharedCovarianceMixtures(self.weights, self.means, self.spread, torch.tensor(state_phones))
        return QuantisedEmissions(self.weights, self.means, self.spread)


class Hmms(NamedTuple):
    """What a round of training changes."""

    tying: Tying
    loops: NDArray[np.float32]  # (phone, depth) the probability of staying
    emissions: Emissions


class TrainedModel(NamedTuple):
    front_end: FrontEndOptions
    phones: tuple[str, ...]
    hmms: Hmms
    scale: float  # Of its scores in a search, so that the default settings suit them.

    def build(self) -> GmmModel:
        tying, loops, emissions = self.hmms
        topology = tying.topology(self.phones, loops)
        return GmmModel(FrontEnd(self.front_end), emissions.module(tying.phone), topology, self.scale)
