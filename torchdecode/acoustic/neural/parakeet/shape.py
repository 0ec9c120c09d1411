"""What a Parakeet model's settings say. Where they are silent, the defaults are those of transformers."""

from typing import Any, NamedTuple

from torchdecode.acoustic.ctc.hugging_face import is_hugging_face_model
from torchdecode.acoustic.hub import EXTRACTOR_FILES, fetch, fetch_any, read_json
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import FileError

CTC, RNNT, TDT = MODEL_TYPES = ("parakeet_ctc", "parakeet_rnnt", "parakeet_tdt")

_USUAL = {
    "model_type": "parakeet_encoder",
    "hidden_act": "silu",
    "subsampler_hidden_act": "relu",
    "subsampling_conv_kernel_size": 3,
    "subsampling_conv_stride": 2,
}


class FeatureShape(NamedTuple):
    """With the names of transformers."""

    feature_size: int = 80
    sampling_rate: int = 16000
    hop_length: int = 160
    n_fft: int = 512
    win_length: int = 400
    preemphasis: float | None = 0.97


class Shape(NamedTuple):
    kind: str
    features: FeatureShape
    layers: int
    halvings: int  # Of the frame rate, before the first layer.
    scales_input: bool
    blank: int
    tokens: int  # With the blank.
    durations: tuple[int, ...]  # In frames. Only TDT has any.
    most_symbols: int  # On one frame.
    predictor_layers: int

    @property
    def hop(self) -> int:
        return self.features.hop_length << self.halvings


def kind_of(name: PathLike) -> str | None:
    """Return one of MODEL_TYPES, if this is such a model. An unusual CTC model is left to transformers."""
    if not is_hugging_face_model(name):
        return None
    config = read_json(fetch(name, "config.json"))
    kind = config.get("model_type")
    return kind if kind in MODEL_TYPES and not (kind == CTC and _unusual(config)) else None


def read_shape(name: PathLike) -> Shape:
    path = fetch(name, "config.json")
    config = read_json(path)
    if unusual := _unusual(config):
        raise FileError(path, f"this FastConformer has an unusual {unusual}, which torchdecode cannot run")
    encoder = config.get("encoder_config") or {}
    extractor = read_json(fetch_any(name, EXTRACTOR_FILES))
    extractor = extractor.get("feature_extractor", extractor)
    kind = config["model_type"]
    try:
        return Shape(
            kind=kind,
            features=FeatureShape(**{key: extractor[key] for key in FeatureShape._fields if key in extractor}),
            layers=int(encoder.get("num_hidden_layers", 24)),
            halvings=int(encoder.get("subsampling_factor", 8)).bit_length() - 1,
            scales_input=bool(encoder.get("scale_input", True)),
            blank=int(config.get("pad_token_id", 1024) if kind == CTC else config.get("blank_token_id", 8192)),
            tokens=int(config.get("vocab_size", 1025 if kind == CTC else 8193)),
            durations=tuple(map(int, config.get("durations", range(5)))) if kind == TDT else (),
            most_symbols=int(config.get("max_symbols_per_step", 10)),
            predictor_layers=0 if kind == CTC else int(config.get("num_decoder_layers", 2)),
        )
    except (TypeError, ValueError) as error:
        raise FileError(path, f"a setting is not a whole number ({error})") from None


def _unusual(config: dict[str, Any]) -> str | None:
    """Name a setting that differs from every published model's."""
    if config.get("hidden_act", "relu") != "relu":
        return "hidden_act"
    encoder = config.get("encoder_config") or {}
    if encoder.get("subsampling_factor") in (1, 2):
        return "subsampling_factor"
    return next((key for key, usual in _USUAL.items() if encoder.get(key, usual) != usual), None)
