"""A Sphinx model folder, tied-mixture, semi-continuous or continuous, with the front end that feat.params sets."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torchdecode.acoustic.features.front_end import FrontEnd, FrontEndOptions
from torchdecode.acoustic.hmm.gaussians import ContinuousMixtures, Gaussians, TiedMixtures
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.sphinx import parameters
from torchdecode.acoustic.hmm.sphinx.mdef import read_mdef
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines


def read_model(name: PathLike) -> GmmModel:
    folder = locate(name, "model")
    if not (folder / "mdef").is_file():
        raise FileError(folder, "not a Sphinx model folder: it has no mdef" if folder.exists() else "no such folder")
    topology = read_mdef(folder / "mdef", parameters.read_transitions(folder / "transition_matrices"))
    gaussians = Gaussians(*(parameters.read_gaussians(folder / file) for file in ("means", "variances")))
    mean_shapes, variance_shapes = ([stream.shape for stream in part] for part in gaussians)
    if mean_shapes != variance_shapes:
        raise FileError(folder / "variances", f"has the shapes {variance_shapes}, but the means have {mean_shapes}")
    front_end = _read_front_end(folder, sum(size for _, _, size in mean_shapes))
    return GmmModel(front_end, _read_emissions(folder, gaussians, topology), topology)


def _read_front_end(folder: Path, expected_size: int) -> FrontEnd:
    path = folder / "feat.params"
    transform_path = folder / "feature_transform"
    options, stream_features, transform_rows = read_feat_params(path)
    projection = identity = np.eye(options.feature_size, dtype=np.float32)
    if transform_path.exists():
        projection = parameters.read_transform(transform_path)[: transform_rows or None]
        if projection.shape[1] != options.feature_size:
            raise FileError(transform_path, f"takes {projection.shape[1]} features, not {options.feature_size}")
    if stream_features is not None:
        if len(stream_features) != expected_size or max(stream_features) >= len(projection):
            raise FileError(path, f"-svspec must pick {expected_size} of the {len(projection)} features")
        projection = projection[stream_features]
    if len(projection) != expected_size:
        raise FileError(path, f"gives {len(projection)} features, but the means have {expected_size}")
    try:
        return FrontEnd(options, None if np.array_equal(projection, identity) else projection)
    except ArgumentError as error:
        raise FileError(path, str(error)) from None


def _read_emissions(folder: Path, gaussians: Gaussians, topology: Topology) -> nn.Module:
    codebooks, count, _ = gaussians.means[0].shape
    tied = codebooks in (1, len(topology.phones))
    if not tied and codebooks != topology.state_count:
        expected = f"1, {len(topology.phones)} (the phones) or {topology.state_count} (the senones)"
        raise FileError(folder / "means", f"has {codebooks} codebooks, but mdef calls for {expected}")
    is_quantised = tied and (folder / "sendump").exists()
    path = folder / ("sendump" if is_quantised else "mixture_weights")
    weights = parameters.read_sendump(path) if is_quantised else parameters.read_mixture_weights(path)
    shape = (len(gaussians.means), count, topology.state_count)
    if weights.shape != shape:
        raise FileError(path, f"has the shape {weights.shape}, but means and mdef call for {shape}")
    if not tied:
        return ContinuousMixtures(gaussians, weights)
    return TiedMixtures(gaussians, weights, topology.state_phones.clip(max=codebooks - 1))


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
