"""A Sphinx acoustic model folder: tied-mixture, semi-continuous or continuous."""

from pathlib import Path

import numpy as np
from torch import nn

from torchdecode.acoustic.features.front_end import FrontEnd
from torchdecode.acoustic.hmm.gaussians import ContinuousMixtures, Gaussians, TiedMixtures
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.sphinx import parameters
from torchdecode.acoustic.hmm.sphinx.feat_params import read_feat_params
from torchdecode.acoustic.hmm.sphinx.mdef import read_mdef
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError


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
