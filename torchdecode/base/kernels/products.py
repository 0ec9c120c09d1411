"""Matrix products that keep float32's precision, whatever the caller's autocast or TF32 setting.

A Gaussian's terms are large and cancel, so TF32's ten bits would move its score by nats. That setting holds for the
whole process, and to change it would change it under the caller's other threads. But it never applies to float64.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from torchdecode.base.kernels.gpu import widest_float

_PROBE = torch.eye(32, dtype=torch.float32, device="cpu") * (1 + 2**-20)  # Smaller matrices are never rounded.


def matmul(left: Tensor, right: Tensor) -> Tensor:
    return _in_full(torch.matmul, left, right)


def einsum(equation: str, left: Tensor, right: Tensor) -> Tensor:
    return _in_full(partial(torch.einsum, equation), left, right)


def _in_full(product: Callable[[Tensor, Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    device = left.device
    is_autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with torch.autocast(device.type, enabled=False) if is_autocast else nullcontext():
        if not _may_round_float32(device):
            return product(left, right)
        wide = widest_float(device)
        return product(left.to(wide), right.to(wide)).to(left.dtype)


def _may_round_float32(device: torch.device) -> bool:
    """A GPU can be told to by its environment too. A CPU does only if it has the units for it, so it is tried."""
    return (_PROBE @ _PROBE)[0, 0].item() == 1 if device.type == "cpu" else device.type == "cuda"
