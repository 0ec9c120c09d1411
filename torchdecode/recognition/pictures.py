"""Decodes an excerpt of a recording, to draw it."""

import math
from pathlib import Path

import numpy as np
import torch

from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import audio_blocks
from torchdecode.audio.samples import Samples, without_offset
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.recognition.decoder import Decoder, decode_scores
from torchdecode.search import plotting
from torchdecode.search.options import BeamOptions

_LONGEST_PLOT = 60  # Seconds.


def draw_decoding(
    model: AcousticModel,
    decoder: Decoder,
    file: PathLike,
    output: PathLike,
    *,
    start: float,
    seconds: float,
    channel: int | None,
) -> None:
    plotting.check_picture(Path(output))
    if not (0 <= start < math.inf and 0 < seconds <= _LONGEST_PLOT):
        raise ArgumentError(f"start must be from 0, and seconds at most {_LONGEST_PLOT}; got {start} and {seconds}")
    if model.profile.own_searches:
        raise ArgumentError("a plot shows a search of a score matrix, which a transducer does not give")
    if decoder.options.SEARCH != BeamOptions.SEARCH:
        raise ArgumentError("a plot shows the effort of the beam search, so it needs that search")
    source, *others = find_sources(file, channel)
    if others:
        raise FileError(file, f"it has {1 + len(others)} recordings, and a plot shows one")
    samples = _excerpt(source, start, seconds, model.sample_rate)
    with torch.inference_mode():
        scores = model.score_lazily([samples])
        (transcript,) = decode_scores(decoder, scores)
        effort = plotting.count_effort(decoder.search.space, decoder.options, scores, model.frame_seconds)
    plotting.draw(samples, model.sample_rate, transcript, effort, start, source.id, Path(output))


def _excerpt(source: Source, start: float, seconds: float, sample_rate: int) -> Samples:
    first = source.start + start
    later = source._replace(start=first, end=source.end and max(source.end, first))
    wanted = round(seconds * sample_rate)
    samples = np.empty(0, np.float32)
    for block in audio_blocks(later, None, sample_rate):
        samples = np.concatenate([samples, block])[:wanted]
        if len(samples) == wanted:
            break
    if not len(samples):
        raise source.error("there is no audio to draw")
    return without_offset(samples)
