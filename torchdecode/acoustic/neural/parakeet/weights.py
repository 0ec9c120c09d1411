"""From the weights as transformers stores them to those that we run, with all that is constant worked out.

In int8 that is done once, into the cache, and every process maps the result.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from torch import Tensor

from torchdecode.acoustic.hub import fetch_weights
from torchdecode.acoustic.neural.int8 import product
from torchdecode.acoustic.neural.parakeet.attention import MOST_FRAMES
from torchdecode.acoustic.neural.parakeet.shape import CTC, Shape
from torchdecode.acoustic.neural.projection import BIAS, CODES, MATRIX, NORM, SCALES, Stored
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import FileError, reason
from torchdecode.base.kernels import tiles
from torchdecode.base.kernels.products import matmul
from torchdecode.base.kernels.simd import LANES
from torchdecode.base.storage.arrays import Arrays, damage_reported
from torchdecode.base.storage.cache import cached, digest, file_digest

Named = Iterator[tuple[str, Tensor]]

_TABLES = ("positions", "embedding")  # Beside int8, half precision is enough for them.
_BATCH_NORM_EPSILON = 1e-5
_LONGEST_WAVE = 10_000  # Of the positions' sinusoids, in radians.


class WeightFiles:
    """Gives each weight in float32. A file is open only for a moment, so what has been read does not stay in memory."""

    def __init__(self, name: PathLike) -> None:
        self.paths = fetch_weights(name)
        self._homes: dict[str, Path] = {}
        for path in self.paths:
            with _opened(path) as file:
                self._homes |= dict.fromkeys(file.keys(), path)

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._homes))

    def __getitem__(self, key: str) -> Tensor:
        with _opened(self._homes[key]) as file:
            weight: Tensor = file.get_tensor(key).to(torch.float32, copy=True)
        return weight

    def linear(self, name: str) -> tuple[Tensor, Tensor]:
        """Return a layer's weights, and its biases or zeros."""
        weight = self[f"{name}.weight"]
        return weight, self[f"{name}.bias"] if f"{name}.bias" in self._homes else torch.zeros(len(weight))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            yield file
    except (OSError, safetensors.SafetensorError) as error:
        raise FileError(
            path, f"not a whole safetensors file ({reason(error)}); remove it, and fetch it again"
        ) from None


def load_weights(name: PathLike, shape: Shape, dtype: torch.dtype) -> Stored:
    """dtype: of the matrices."""
    if dtype != torch.int8:
        return {key: one.to(dtype) if key.endswith(MATRIX) else one for key, one in _folded(name, shape)}
    code = (Path(__file__).read_bytes(), Path(product.__file__).read_bytes(), repr((tiles.DOTS, LANES, MOST_FRAMES)))
    key = digest(*map(file_digest, fetch_weights(name)), repr(shape), *code)
    return cached(f"weights-{key}", f"quantising {name}", lambda: _quantised(_folded(name, shape)))


def _quantised(weights: Named) -> Arrays:
    arrays = {}
    for key, weight in weights:
        arrays[key] = (weight.half() if key.endswith(_TABLES) else weight).contiguous().numpy()
        if key.endswith(MATRIX) and product.suits(weight.shape[1]):
            layer = key.removesuffix(MATRIX)
            arrays[layer + CODES], arrays[layer + SCALES] = product.pack(arrays.pop(key), arrays[layer + BIAS])
    return arrays


def _folded(name: PathLike, shape: Shape) -> Named:
    files = WeightFiles(name)
    with damage_reported(files.paths[0]):
        yield from _subsampling(files, shape)
        for layer in range(shape.layers):
            yield from ((f"blocks.{layer}.{key}", one) for key, one in _block(files, f"encoder.layers.{layer}"))
        yield from _projection("output", *files.linear("ctc_head" if shape.kind == CTC else "encoder_projector"))
        _check_sizes(files, shape)
        if shape.kind != CTC:
            yield from _transducer(files, shape)


def _check_sizes(files: WeightFiles, shape: Shape) -> None:
    """Kernels do not check their bounds."""
    outputs = len(files["ctc_head.bias" if shape.kind == CTC else "joint.head.bias"])
    mels = files["encoder.subsampling.linear.weight"].shape[1] // len(files["encoder.subsampling.layers.0.bias"])
    if (outputs, mels) != (shape.tokens + len(shape.durations), -(-shape.features.feature_size >> shape.halvings)):
        raise ValueError("its weights do not fit the numbers of tokens, durations and mels in its settings")


def _projection(name: str, matrix: Tensor, bias: Tensor, norm: Tensor | None = None, gain: float = 1.0) -> Named:
    yield name + BIAS, gain * bias
    yield name + MATRIX, gain * matrix.flatten(1)
    if norm is not None:
        yield name + NORM, norm


def _filters(weight: Tensor, bias: Tensor) -> Tensor:
    """Return those of a depthwise convolution, (tap, channel), with the biases as one more tap."""
    return torch.cat([weight.flatten(1).T, bias[None]])


def _subsampling(files: WeightFiles, shape: Shape) -> Named:
    layers = "encoder.subsampling.layers"
    for stage in range(shape.halvings):
        yield f"subsampling.{stage}.filters", _filters(*files.linear(f"{layers}.{max(3 * stage - 1, 0)}"))
        if stage:
            yield from _projection(f"subsampling.{stage}", *files.linear(f"{layers}.{3 * stage}"))
    matrix, bias = files.linear("encoder.subsampling.linear")
    channels_last = matrix.unflatten(1, (len(files[f"{layers}.0.bias"]), -1)).mT
    yield from _projection("subsampling.output", channels_last, bias)


def _block(files: WeightFiles, layer: str) -> Named:
    def norm(name: str) -> Tensor:
        return torch.stack(files.linear(f"{layer}.norm_{name}"))

    for name in ("feed_forward1", "feed_forward2"):
        yield from _projection(f"{name}.inputs", *files.linear(f"{layer}.{name}.linear1"), norm(name))
        yield from _projection(f"{name}.output", *files.linear(f"{layer}.{name}.linear2"), gain=0.5)
    yield from _attention(files, f"{layer}.self_attn", norm("self_att"))
    yield from _convolution(files, f"{layer}.conv", norm("conv"))
    yield "norm", norm("out")


def _attention(files: WeightFiles, layer: str, norm: Tensor) -> Named:
    """The queries take the softmax's scale and the bias for content. What the other bias adds is a constant."""
    content_bias, position_bias = files[f"{layer}.bias_u"], files[f"{layer}.bias_v"]
    heads, size = content_bias.shape
    scale = 1 / math.sqrt(size)
    matrices, biases = zip(*(files.linear(f"{layer}.{letter}_proj") for letter in "qkv"), strict=True)
    matrix = torch.cat([scale * matrices[0], *matrices[1:]])
    bias = torch.cat([scale * (biases[0] + content_bias.flatten()), *biases[1:]])
    yield from _projection("attention.inputs", matrix, bias, norm)
    yield from _projection("attention.output", *files.linear(f"{layer}.o_proj"))

    keys = matmul(files[f"{layer}.relative_k_proj.weight"], _sinusoids(matrix.shape[1])).unflatten(0, (heads, size))
    offsets = matmul(scale * (position_bias - content_bias)[:, None], keys)
    yield "attention.positions", torch.cat([keys, offsets], dim=1).unflatten(2, (-1, LANES)).transpose(1, 2)


def _sinusoids(width: int) -> Tensor:
    """Return (feature, place), for a key from MOST_FRAMES before its query to almost as many after it."""
    rates = 1 / _LONGEST_WAVE ** (torch.arange(0, width, 2) / width)
    angles = rates[:, None] * torch.arange(MOST_FRAMES, -MOST_FRAMES, -1)
    return torch.stack([angles.sin(), angles.cos()], dim=1).flatten(end_dim=1)


def _convolution(files: WeightFiles, layer: str, norm: Tensor) -> Named:
    """The batch norm goes into the filters."""
    yield from _projection("convolution.inputs", *files.linear(f"{layer}.pointwise_conv1"), norm)
    yield from _projection("convolution.output", *files.linear(f"{layer}.pointwise_conv2"))
    gain, shift = files.linear(f"{layer}.norm")
    gain = gain / (files[f"{layer}.norm.running_var"] + _BATCH_NORM_EPSILON).sqrt()
    filters = gain * _filters(*files.linear(f"{layer}.depthwise_conv"))
    filters[-1] += shift - gain * files[f"{layer}.norm.running_mean"]
    yield "convolution.filters", filters


def _transducer(files: WeightFiles, shape: Shape) -> Named:
    yield "embedding", files["decoder.embedding.weight"]
    for layer in range(shape.predictor_layers):
        for source, short in (("input", "ih"), ("state", "hh")):
            matrix, bias = (files[f"decoder.lstm.{part}_{short}_l{layer}"] for part in ("weight", "bias"))
            yield from _projection(f"lstm.{layer}.{source}", matrix, bias)
    yield from _projection("prediction", *files.linear("decoder.decoder_projector"))
    yield from _projection("joint", *files.linear("joint.head"))


def weights_digest(name: PathLike) -> str:
    """Identify an encoder by its weights in float32, however they were saved."""
    files = WeightFiles(name)

    def build() -> Arrays:
        keys = [key for key in files if key.startswith("encoder.") and not key.endswith("num_batches_tracked")]
        own = digest(*(digest(key, files[key].numpy().data) for key in keys))
        return {"digest": np.frombuffer(own.encode(), np.uint8)}

    note = "note-" + digest("encoder", *map(file_digest, files.paths))
    return cached(note, f"checking {name}", build)["digest"].tobytes().decode()
