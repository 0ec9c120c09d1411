"""From an encoder's name or folder to the encoder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import torch
import xxhash
from torch import Tensor

from torchdecode.acoustic.hub import (
    EXTRACTOR_FILES,
    fetch,
    fetch_any,
    fetch_weights,
    is_hub_name,
    read_json,
    refuse_nemo,
)
from torchdecode.acoustic.neural.encoder import Encoder, EncoderId
from torchdecode.acoustic.neural.parakeet import shape
from torchdecode.acoustic.neural.parakeet.encoder import ConformerEncoder
from torchdecode.acoustic.neural.parakeet.weights import weights_digest
from torchdecode.acoustic.neural.wav2vec2 import MODEL_TYPES, Wav2Vec2Encoder
from torchdecode.acoustic.neural.whisper import WhisperEncoder
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError, reason
from torchdecode.base.storage.arrays import damage_reported

_CPU = torch.device("cpu")
_WHISPER = "whisper"
_NOT_ENCODER = ("decoder.", "proj_out.", "lm_head.")


def new_encoder(given: PathLike, layers: int | None = None, device: torch.device = _CPU) -> Encoder:
    """Load one to train a head on, with only its first `layers` if they are given."""
    name = _lasting_name(given)
    source = _source(name)
    if layers and layers > source.depth:
        raise ArgumentError(f"layers must be at most {source.depth} for {name}, got {layers}")
    return source.build(EncoderId(name, source.digest, source.kind.taps_for(layers or source.depth)), None, device)


def known_encoder(
    identity: EncoderId, place: PathLike | None = None, precision: str | None = None, device: torch.device = _CPU
) -> Encoder:
    """Load the one that a head was trained on, from where it was then or from another `place`."""
    name = identity.name if place is None else _lasting_name(place)
    if place is None and not (is_hub_name(name) or Path(name).is_dir()):
        raise FileError(name, "the model's encoder is no longer in this folder; name its new one by --encoder")
    source = _source(name)
    if source.digest != identity.digest:
        cause = f"its weights differ from {identity.name}'s"
        raise FileError(name, f"not the encoder that the model was trained on: {cause}")
    return source.build(identity._replace(name=name), precision, device)


class _Source(NamedTuple):
    kind: type[Encoder]
    depth: int
    digest: str
    build: Callable[[EncoderId, str | None, torch.device], Encoder]


def _source(name: str) -> _Source:
    refuse_nemo(name)
    config = read_json(fetch(name, "config.json"))
    family = config.get("model_type")
    if family in shape.MODEL_TYPES:
        return _Source(ConformerEncoder, shape.read_shape(name).layers, weights_digest(name), ConformerEncoder)
    if family not in (_WHISPER, *MODEL_TYPES):
        raise FileError(name, f"a {family} model is neither Whisper nor of the wav2vec2 family, nor a Parakeet")
    depth = config.get("encoder_layers", config.get("num_hidden_layers"))
    if not isinstance(depth, int):
        raise FileError(name, "its config.json does not say how many layers it has")
    weights = _read_weights(name)
    return _Source(Encoder, depth, _digest(weights), lambda identity, *_: _build(identity, config, weights))


def _lasting_name(given: PathLike) -> str:
    return os.fspath(given if is_hub_name(given) else Path(given).absolute())


def _read_weights(name: str) -> dict[str, Tensor]:
    """Return the encoder's alone, in float32, so that they are the same however the model was saved."""
    weights = {}
    for path in fetch_weights(name):
        try:
            with safetensors.safe_open(path, "pt") as file:
                for key in file.keys():  # noqa: SIM118
                    short = key.removeprefix("model.")
                    if not short.startswith(_NOT_ENCODER):
                        weights[short.removeprefix("encoder.")] = file.get_tensor(key).float()
        except (OSError, safetensors.SafetensorError) as error:
            raise FileError(path, f"not a whole safetensors file ({reason(error)})") from None
    return weights


def _digest(weights: dict[str, Tensor]) -> str:
    checksum = xxhash.xxh3_128()
    for key in sorted(weights):
        checksum.update(key.encode())
        checksum.update(weights[key].contiguous().numpy().data)
    return checksum.hexdigest()


def _build(identity: EncoderId, config: dict[str, Any], weights: dict[str, Tensor]) -> Encoder:
    encoder: Encoder
    if config["model_type"] == _WHISPER:
        with damage_reported(Path(identity.name)):
            encoder = WhisperEncoder(identity, config, weights)
    else:
        encoder = Wav2Vec2Encoder(identity, fetch_any(identity.name, EXTRACTOR_FILES).parent)
    return encoder.eval().requires_grad_(False)
