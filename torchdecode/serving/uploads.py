"""From an uploaded file to the pieces that are decoded."""

import itertools
import tempfile
import threading
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.files import file_blocks
from torchdecode.audio.pieces import Piece, cut_into_pieces
from torchdecode.audio.sources.source import Source
from torchdecode.serving.limits import Limits
from torchdecode.serving.service import warnings_logged

UPLOAD = Source("", "the file")  # Whatever name its client gave it.

_BYTES_IN_MEMORY = 1 << 22  # About a minute.
_BLOCK_BYTES = 1 << 20


def pieces_of(file: BinaryIO, model: AcousticModel, limits: Limits, is_abandoned: threading.Event) -> Iterator[Piece]:
    """Read all of it now, so that damage and length are refused at once. The samples wait in a temporary file."""
    pieces = _read_then_cut(file, model, limits, is_abandoned)
    with warnings_logged():
        return itertools.chain([next(pieces)], pieces)


def _read_then_cut(
    file: BinaryIO, model: AcousticModel, limits: Limits, is_abandoned: threading.Event
) -> Iterator[Piece]:
    with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as samples:
        count = 0
        for block in file_blocks(UPLOAD, file, model.sample_rate):
            count += len(block)
            limits.check_seconds(count / model.sample_rate)
            samples.write(block.tobytes())
            if is_abandoned.is_set():
                break
        samples.seek(0)
        blocks = (np.frombuffer(data, np.float32) for data in iter(lambda: samples.read(_BLOCK_BYTES), b""))
        yield from cut_into_pieces(blocks, model.sample_rate, model.profile.piece_seconds)
