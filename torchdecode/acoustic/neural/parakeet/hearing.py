"""From the samples of many recordings to a FastConformer's frames, in the precision that suits the device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdecode.acoustic.model import audible_gain, padded_on
from torchdecode.acoustic.neural.parakeet.conformer import FastConformer
from torchdecode.acoustic.neural.parakeet.features import LogMel, Sounds, frame_energies, standardised
from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.parakeet.shape import Shape
from torchdecode.acoustic.neural.projection import Stored
from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeError
from torchdecode.base.kernels import tiles

Network = Callable[[Tensor, Packing], tuple[Tensor, Packing]]  # From spectra to frames, both packed.

_CPU_FRAMES = 320  # At once. Fewer wait for the weights to come from memory, and more overflow the caches.
_REACH = 2  # Frames. A token's sound can lie this far outside its span.
_LEAST_SKIPPED = 6  # Loud frames. Fewer are usually a breath, a click or the end of a long word.


def dtype_for(precision: str | None, device: torch.device) -> torch.dtype:
    """Return that of the products. bfloat16 cannot overflow, so it is the half precision where a GPU has it."""
    has_int8 = device.type == "cpu" and bool(tiles.DOTS)
    if precision == "int8" and not has_int8:
        raise ArgumentError("int8 needs a CPU with AVX2, or with ARM's dot products")
    if precision:
        dtype: torch.dtype = getattr(torch, precision)
        return dtype
    if device.type == "cpu":
        return torch.int8 if has_int8 else torch.float32
    is_recent = device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)
    return torch.bfloat16 if is_recent else torch.float16


@contextmanager
def memory_errors(name: object) -> Iterator[None]:
    """On a CPU torch has no exception of its own for this, and a reader may have blamed the file."""
    try:
        yield
    except (MemoryError, RuntimeError, FileError) as error:
        if isinstance(error, torch.OutOfMemoryError | MemoryError) or "allocate memory" in str(error):
            raise TorchdecodeError(f"{name}: there is too little memory for this model") from None
        raise


class Heard(NamedTuple):
    """One recording, which has a frame for each `hop` that it begins."""

    frames: Tensor  # (frame, feature), without those that were passed over
    places: NDArray[np.int64]  # (frame,) where each of them is in the recording
    sounds: Sounds

    def without_words(self, spoken: Sequence[tuple[int, int]]) -> Iterator[range]:
        """Yield the frames around each stretch of speech that lies outside these spans, unless that is all of them."""
        is_free = np.ones_like(self.sounds.is_loud)
        for start, end in spoken:
            is_free[max(start - _REACH, 0) : end + _REACH] = False
        for first, end in np.flatnonzero(np.diff(is_free, prepend=False, append=False)).reshape(-1, 2).tolist():
            loud = first + np.flatnonzero(self.sounds.is_loud[first:end])
            if len(loud) >= (_LEAST_SKIPPED if spoken else 1):
                gap = range(max(int(loud[0]) - _REACH, first), min(int(loud[-1]) + 1 + _REACH, end))
                if len(gap) < len(is_free):
                    yield gap


class Hearing(nn.Module):
    def __init__(self, weights: Stored, shape: Shape, dtype: torch.dtype, *, passes_over_silence: bool) -> None:
        super().__init__()
        self.shape = shape
        self.log_mel = LogMel(shape.features)
        self.conformer = FastConformer(weights, shape, dtype)
        self._passes_over_silence = passes_over_silence

    def forward(self, recordings: Sequence[Tensor], network: Network) -> list[Heard]:
        """Run a network that begins with the conformer."""
        device = self.log_mel.window.device
        # A CPU takes one at a time, so that no rounding depends on a recording's companions.
        batches = [[one] for one in recordings] if device.type == "cpu" else [recordings]
        inputs = (own for batch in batches for own in self._inputs(batch, device))
        return [heard for pack in _packs(inputs, device) for heard in _through(network, pack)]

    def _inputs(self, recordings: Sequence[Tensor], device: torch.device) -> Iterator[Heard]:
        """Their frames are still spectra."""
        hop, stride = self.shape.features.hop_length, 1 << self.shape.halvings
        audible = [one if (gain := audible_gain(one)) == 1 else gain * one for one in recordings]
        samples, lengths = padded_on(device, audible)
        spectra = self.log_mel(pad(samples, (0, -samples.shape[1] % self.shape.hop or self.shape.hop)), lengths)
        counts = (lengths // hop).clamp(min=1).tolist()
        energies = frame_energies(spectra, stride).cpu().numpy()

        sounds = [Sounds.of(own[: -(-count // stride)]) for own, count in zip(energies, counts, strict=True)]
        is_heard = np.zeros(spectra.shape[:2], np.bool_)
        for row, own, count in zip(is_heard, sounds, counts, strict=True):
            row[:count] = own.worth_hearing().repeat(stride)[:count] if self._passes_over_silence else True
        mask = torch.from_numpy(is_heard).to(device)
        kept = standardised(spectra, mask)[mask].split(is_heard.sum(axis=1).tolist())
        return map(Heard, kept, (np.flatnonzero(row[::stride]) for row in is_heard), sounds)


def _packs(inputs: Iterable[Heard], device: torch.device) -> Iterator[list[Heard]]:
    pack: list[Heard] = []
    for own in inputs:
        if pack and device.type == "cpu" and sum(len(one.places) for one in (*pack, own)) > _CPU_FRAMES:
            yield pack
            pack = []
        pack.append(own)
    yield pack


def _through(network: Network, pack: list[Heard]) -> list[Heard]:
    spectra = [own.frames for own in pack if len(own.places)]
    if not spectra:
        return pack
    rows, packing = network(torch.cat(spectra), Packing([*map(len, spectra)], spectra[0].device))
    each = iter(rows.split(packing.lengths))
    return [own._replace(frames=next(each)) if len(own.places) else own for own in pack]
