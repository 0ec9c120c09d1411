"""What a CTC model runs: a Hugging Face network with its feature extractor, or any module or function."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.model import audible_gain
from torchdecode.base.errors import ArgumentError

Recordings = Sequence[NDArray[np.float32]]

_FRAME_COUNTERS = ("_get_feat_extract_output_lengths", "_get_subsampling_output_length")  # As families name it.


class CtcNetwork(nn.Module):
    """Called with recordings, it returns their logits (batch, frame, token), and their lengths if it knows them."""

    _anchor: Tensor
    inner: Any
    stated_hop: int | None = None  # Samples to a frame.
    hears_lengths = False  # Whether it is told where the padding begins.

    def __init__(self, sample_rate: int, inner: Any) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.inner = inner.eval() if isinstance(inner, nn.Module) else inner
        self.register_buffer("_anchor", torch.zeros(0), persistent=False)  # A function has no tensors to move.

    @property
    def device(self) -> torch.device:
        return next(self.parameters(), self._anchor).device


class TransformersNetwork(CtcNetwork):
    def __init__(self, network: Any, extractor: Any) -> None:
        super().__init__(extractor.sampling_rate, network)
        self._extractor = extractor
        takes_samples = network.main_input_name == "input_values"
        if takes_samples and not getattr(network.config, "add_adapter", False):
            self.stated_hop = getattr(network.config, "inputs_to_logits_ratio", None)
        self._frame_counter = next((name for name in _FRAME_COUNTERS if hasattr(network, name)), "")
        self.hears_lengths = bool(takes_samples and self._frame_counter and extractor.return_attention_mask)

    def forward(self, recordings: Recordings) -> tuple[Tensor, Tensor | None]:
        is_batch = len(recordings) > 1
        given = {"padding": True} if is_batch else {}
        audible = [audible_gain(one) * one for one in recordings]
        inputs = self._extractor(audible, sampling_rate=self.sample_rate, return_tensors="pt", **given)
        logits = self.inner(**inputs.to(self.device)).logits
        if not is_batch:
            return logits, None
        mask = next(value for name, value in inputs.items() if name.endswith("_mask"))
        return logits, getattr(self.inner, self._frame_counter)(mask.sum(dim=1))


class UserNetwork(CtcNetwork):
    """It gets samples (batch, sample), and their lengths if its second parameter is required or is named for them."""

    def __init__(self, function: Callable[..., Any], sample_rate: int) -> None:
        super().__init__(sample_rate, function)
        second = _second_parameter(function.forward if isinstance(function, nn.Module) else function)
        self.hears_lengths = second is not None and (second.default is second.empty or "len" in second.name)

    def forward(self, recordings: Recordings) -> tuple[Tensor, Tensor | None]:
        samples = pad_sequence([torch.tensor(one) for one in recordings], batch_first=True).to(self.device)
        lengths = torch.tensor([len(one) for one in recordings], device=self.device)
        output = self.inner(samples, lengths) if self.hears_lengths else self.inner(samples)
        output = getattr(output, "logits", output)
        logits, frames = (*output, None)[:2] if isinstance(output, tuple | list) else (output, None)
        if not (isinstance(logits, Tensor | np.ndarray) and logits.ndim == 3 and len(logits) == len(recordings)):
            found = f"{type(logits).__name__} {tuple(getattr(logits, 'shape', ()))}"
            wanted = "logits (batch, frame, token), or those and their lengths"
            raise ArgumentError(
                f"the model must return {wanted}, but for samples {tuple(samples.shape)} it gave {found}"
            )
        has_lengths = getattr(frames, "shape", None) == logits.shape[:1]
        return torch.as_tensor(logits, device=self.device), torch.as_tensor(frames) if has_lengths else None


def _second_parameter(function: Callable[..., Any]) -> inspect.Parameter | None:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It is compiled.
        return None
    positional = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    return positional[1] if len(positional) > 1 else None
