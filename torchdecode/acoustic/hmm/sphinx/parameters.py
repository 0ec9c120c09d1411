"""The files that hold an acoustic model's numbers: Gaussians, mixture weights, transitions and transforms."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.files.binary import NATS_PER_STEP, BinaryReader
from torchdecode.base.kernels.jit import kernel

_BYTE_ORDER_MARKS = {b"\x44\x33\x22\x11": False, b"\x11\x22\x33\x44": True}
_WEIGHT_FLOOR = 1e-7  # Both are Sphinx's defaults.
_TRANSITION_FLOOR = 1e-4
_NATS_PER_WEIGHT_STEP = 1024 * NATS_PER_STEP  # `sendump` drops a logarithm's ten lowest bits.


def read_gaussians(path: Path) -> list[NDArray[np.float32]]:
    """Read `means` or `variances`: one (codebook, gaussian, dimension) array for each stream."""
    file = _S3File(path)
    codebooks, streams, gaussians = file.integers(3, "shape")
    sizes = file.integers(streams, "stream sizes")
    file.require(streams > 0 and min(sizes) > 0 and gaussians > 0, "damaged: a stream is empty")
    values = file.floats([codebooks, gaussians * sum(sizes)])
    parts = np.split(values, gaussians * np.cumsum(sizes)[:-1], axis=1)
    return [part.reshape(codebooks, gaussians, -1) for part in parts]


def read_mixture_weights(path: Path) -> NDArray[np.float32]:
    """Read `mixture_weights`, which holds counts, as (stream, gaussian, state) probabilities."""
    weights = _normalised(np.maximum(_normalised(_read_counts(path)), _WEIGHT_FLOOR))
    return weights.transpose(1, 2, 0)


def read_transitions(path: Path) -> NDArray[np.float32]:
    """Read `transition_matrices`, which holds counts, as (matrix, from, to) natural logs."""
    probabilities = _normalised(_read_counts(path))
    probabilities = _normalised(np.where(probabilities > 0, np.maximum(probabilities, _TRANSITION_FLOOR), 0))
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def read_transform(path: Path) -> NDArray[np.float32]:
    """Read `feature_transform` as one (output, input) matrix."""
    file = _S3File(path)
    return np.asarray(file.floats(file.integers(3, "shape"))[0])


def read_sendump(path: Path) -> NDArray[np.float32]:
    """Read `sendump`, the quantised mixture weights, as (stream, gaussian, state) probabilities."""
    file = BinaryReader(path)
    file.big_endian = not 0 < int.from_bytes(file.data[:4], "little") < 1000
    header = {}
    while length := file.integer("header"):
        key, _, value = file.bytes(length, "header").rstrip(b"\0").partition(b" ")
        if value.isdigit() and len(value) < 10:
            header[key] = int(value)

    # A weight takes a byte, or four bits that index a table of bytes.
    if header.get(b"cluster_count"):
        file.require(header.get(b"cluster_bits") == 4, "clustered weights are supported with 4 bits only")
        gaussians = header.get(b"mixture_count", 0)
        states = header.get(b"model_count", 0)
        table = file.array(np.uint8, 16, "cluster table")
        row_bytes = (states + 1) // 2
    else:
        gaussians, states = file.integers(2, "shape")
        table = None
        row_bytes = states
    file.require(gaussians > 0 and states > 0, "damaged: it has no weights")

    streams = header.get(b"feature_count") or max(file.remaining // (gaussians * row_bytes), 1)
    steps = file.array(np.uint8, streams * gaussians * row_bytes, "weights").reshape(streams, gaussians, row_bytes)
    if table is not None:
        steps = table[np.stack([steps & 15, steps >> 4], axis=-1).reshape(streams, gaussians, -1)[..., :states]]
    weight_of_step = np.exp(-_NATS_PER_WEIGHT_STEP * np.arange(256)).astype(np.float32)
    return np.asarray(weight_of_step[steps])


class _S3File(BinaryReader):
    """An "s3" container: a text header, a byte-order mark, a shape, floats and perhaps a checksum."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        end = self.data.find(b"endhdr\n")
        self.require(self.data.startswith(b"s3") and end >= 0, "not a Sphinx parameter file")
        self._has_checksum = b"chksum0" in self.bytes(end + len(b"endhdr\n"), "header")
        mark = self.bytes(4, "byte-order mark")
        self.require(mark in _BYTE_ORDER_MARKS, "damaged: its byte-order mark is wrong")
        self.big_endian = _BYTE_ORDER_MARKS[mark]
        self._body_start = self.offset

    def floats(self, shape: list[int]) -> NDArray[np.float32]:
        """Read the rest of the file."""
        count = self.integer("shape")
        self.require(
            min(shape) > 0 and math.prod(shape) == count, f"damaged: {count} values do not make the shape {shape}"
        )
        values = self.array(np.float32, count, "values").astype(np.float32).reshape(shape)
        self.require(np.isfinite(values).all(), "damaged: a value is not a finite number")
        if self._has_checksum:
            self._verify_checksum()
        return values

    def _verify_checksum(self) -> None:
        count = (self.offset - self._body_start) // 4
        self.offset = self._body_start
        words = self.array(np.uint32, count + 1, "values and checksum").astype(np.uint32)
        self.require(_checksum(words[:-1]) == words[-1], "damaged: its checksum does not match")


@kernel
def _checksum(words: NDArray[np.uint32]) -> int:
    total = 0
    for position in range(len(words)):
        total = ((total << 20 | total >> 12) + words[position]) & 0xFFFFFFFF
    return total


def _read_counts(path: Path) -> NDArray[np.float32]:
    file = _S3File(path)
    counts = file.floats(file.integers(3, "shape"))
    file.require((counts >= 0).all(), "damaged: a count is negative")
    return counts


def _normalised(counts: NDArray[np.float32]) -> NDArray[np.float32]:
    totals = counts.sum(axis=-1, keepdims=True, dtype=np.float64)
    return np.asarray(counts / np.where(totals > 0, totals, 1), np.float32)
