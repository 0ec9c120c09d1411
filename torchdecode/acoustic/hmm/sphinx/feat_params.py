"""feat.params: the front-end settings that a Sphinx model was trained with."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torchdecode.acoustic.features.front_end import FrontEndOptions
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines


class FeatParams(NamedTuple):
    options: FrontEndOptions
    stream_features: list[int] | None  # The features that the streams take, one stream after another.
    transform_rows: int  # How much of feature_transform to keep; 0 is all.


def _boolean(value: str) -> bool:
    return {"yes": True, "true": True, "no": False, "false": False}[value.lower()]


def _uses_mean(value: str) -> bool:
    # A whole recording's own mean is at hand, so "live" models get it too, and not one left by earlier recordings.
    return {"batch": True, "current": True, "live": True, "prior": True, "none": False}[value.lower()]


def _indices(value: str) -> list[int]:
    spans = [re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", item) for item in re.split("[/,]", value, maxsplit=1000)]
    if not all(spans):
        raise ValueError
    return [index for span in spans if span for index in range(int(span[1]), int(span[2] or span[1]) + 1)]


_SETTINGS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "-samprate": ("sample_rate", lambda value: int(float(value))),
    "-frate": ("frames_per_second", int),
    "-wlen": ("window_seconds", float),
    "-nfft": ("fft_size", int),
    "-alpha": ("pre_emphasis", float),
    "-remove_dc": ("remove_dc", _boolean),
    "-nfilt": ("filters", int),
    "-lowerf": ("low_hz", float),
    "-upperf": ("high_hz", float),
    "-round_filters": ("round_filters", _boolean),
    "-unit_area": ("unit_area", _boolean),
    "-remove_noise": ("remove_noise", _boolean),
    "-transform": ("transform", str),
    "-ncep": ("cepstra", int),
    "-ceplen": ("cepstra", int),
    "-lifter": ("lifter", int),
    "-cmn": ("subtract_mean", _uses_mean),
    "-varnorm": ("divide_by_deviation", _boolean),
    "-feat": ("layout", str),
    "-svspec": ("stream_features", _indices),
    "-ldadim": ("transform_rows", int),
}
_WITHOUT_EFFECT = {"-model", "-cmninit", "-dither", "-seed", "-remove_silence", "-agcthresh", "-input_endian"}
_ONLY_WHEN_OFF = {"-agc": "none", "-doublebw": "no", "-logspec": "no", "-smoothspec": "no"}


def read_feat_params(path: Path) -> FeatParams:
    """Read the settings, or return Sphinx's defaults if there is no such file."""
    if not path.exists():
        return FeatParams(FrontEndOptions(), None, 0)
    tokens = [(number, token) for number, line in read_lines(path) for token in line.partition("#")[0].split()]
    if not tokens:
        raise FileError(path, "the file is empty")
    if len(tokens) % 2:
        raise FileError(path, "expected pairs of -name and value, but one is left over", tokens[-1][0])

    settings = {}
    for (number, key), (_, value) in zip(tokens[::2], tokens[1::2], strict=True):
        if key in _WITHOUT_EFFECT or _ONLY_WHEN_OFF.get(key) == value.lower():
            continue
        try:
            name, convert = _SETTINGS[key]
            settings[name] = convert(value)
        except (KeyError, ValueError, OverflowError):
            raise FileError(path, f"the setting {key[:40]} {value[:40]} is not supported", number) from None

    stream_features = settings.pop("stream_features", None)
    transform_rows = settings.pop("transform_rows", 0)
    try:
        return FeatParams(FrontEndOptions(**settings), stream_features, transform_rows)
    except ArgumentError as error:
        raise FileError(path, str(error)) from None
