"""Voice activity detection (VAD): finds words between pauses, from each frame's loudness."""

import numpy as np
from numpy.typing import NDArray

_SHORTEST_PAUSE = 0.13  # Seconds: the paper's 0.15, less what a frame's window takes from it.
_SHORTEST_WORD = 0.08  # Seconds. Anything shorter is a click.
_BACKGROUND_PERCENTILE = 5  # Of the frames' loudness.
_LEAST_RANGE = 2.5  # Between the background and the loudest frame, or there is only steady noise.
_AUDIBLE, _LOUD = 0.15, 0.4  # Shares of that range. A word is audible throughout, and loud somewhere.


def find_words(loudness: NDArray[np.float32], frame_seconds: float) -> list[tuple[int, int]]:
    """Return each word's first frame and the one after its last. `loudness` is the mean of a frame's log energies."""
    if not len(loudness):
        return []
    background = np.percentile(loudness, _BACKGROUND_PERCENTILE)
    span = loudness.max() - background
    if span < _LEAST_RANGE:
        return []
    return words_among(loudness > background + _AUDIBLE * span, loudness > background + _LOUD * span, frame_seconds)


def words_among(
    is_audible: NDArray[np.bool_], is_loud: NDArray[np.bool_], frame_seconds: float
) -> list[tuple[int, int]]:
    """Return the runs of audible frames, across short gaps, that are long enough and loud somewhere."""
    audible = np.flatnonzero(is_audible)
    runs = np.split(audible, np.flatnonzero(np.diff(audible) * frame_seconds > _SHORTEST_PAUSE) + 1)
    words = (run for run in runs if is_loud[run].any())
    return [(int(run[0]), int(run[-1]) + 1) for run in words if len(run) * frame_seconds >= _SHORTEST_WORD]
