"""A transducer's two small networks. The predictor remembers the tokens so far, and the joint scores the next."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdecode.acoustic.neural.parakeet.shape import Shape
from torchdecode.acoustic.neural.projection import Stored, as_tensor, projection


class Predictions(NamedTuple):
    """One row for each hypothesis."""

    outputs: Tensor  # (row, feature), for the joint
    memory: Tensor  # (row, layer, 2, feature): each LSTM layer's state and cell


class Transducer(nn.Module):
    bans: Tensor
    embedding: Tensor

    def __init__(self, weights: Stored, shape: Shape, bans: Tensor) -> None:
        """bans: (token,) -inf for those that it must not write."""
        super().__init__()
        self.register_buffer("bans", bans)
        self.shape = shape
        self.register_buffer("embedding", as_tensor(weights["embedding"]))
        layers = range(shape.predictor_layers)
        self.from_inputs = nn.ModuleList(projection(weights, f"lstm.{layer}.input") for layer in layers)
        self.from_states = nn.ModuleList(projection(weights, f"lstm.{layer}.state") for layer in layers)
        self.prediction = projection(weights, "prediction")
        self.logits = projection(weights, "joint")

    def begin(self, rows: int) -> Predictions:
        """The first step is on the blank."""
        memory = self.bans.new_zeros(1, len(self.from_states), 2, self.embedding.shape[1])
        first = self.predict(torch.tensor([self.shape.blank], device=memory.device), memory)
        return Predictions(*(part.repeat_interleave(rows, dim=0) for part in first))

    def predict(self, tokens: Tensor, memory: Tensor) -> Predictions:
        state = self.embedding[tokens].float()
        remembered = []
        for layer, (from_input, from_state) in enumerate(zip(self.from_inputs, self.from_states, strict=True)):
            gates = from_state(memory[:, layer, 0], from_input(state).float().contiguous())
            keep_new, keep_old, new, show = gates.chunk(4, dim=1)
            cell = keep_old.sigmoid() * memory[:, layer, 1] + keep_new.sigmoid() * new.tanh()
            state = show.sigmoid() * cell.tanh()
            remembered += [state, cell]
        return Predictions(self.prediction(state).float(), torch.stack(remembered, dim=1).unflatten(1, (-1, 2)))

    def joint(self, encodings: Tensor, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log probabilities of the tokens (row, token), and those of the durations (row, duration)."""
        logits = self.logits((encodings + predictions).relu_()).float()
        tokens, durations = logits.tensor_split([self.shape.tokens], dim=1)
        return (tokens + self.bans).log_softmax(dim=1), durations.log_softmax(dim=1)
