"""A whole HMM acoustic model."""

from torch import Tensor, nn

from torchdecode.acoustic.front_end import FrontEnd
from torchdecode.acoustic.topology import Topology


class AcousticModel(nn.Module):
    """Samples to emission scores. `topology` says what the scores' columns mean."""

    def __init__(self, front_end: FrontEnd, emissions: nn.Module, topology: Topology) -> None:
        super().__init__()
        self.front_end, self.emissions, self.topology = front_end, emissions, topology

    @property
    def sample_rate(self) -> int:
        return self.front_end.options.sample_rate

    @property
    def frame_seconds(self) -> float:
        return self.front_end.options.hop / self.sample_rate

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 log likelihoods (batch, frame, state), and their lengths (batch,).

        samples: (batch, sample) at `sample_rate`, between -1 and 1. lengths: (batch,). Padding may hold anything.
        """
        features, frame_counts = self.front_end(samples, lengths)
        return self.emissions(features), frame_counts
