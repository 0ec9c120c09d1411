"""Attention is quadratic, so a network hears a long recording in windows, each with some context that is dropped."""

from typing import NamedTuple


class Window(NamedTuple):
    samples: slice  # Of the recording.
    kept: slice  # Of the window's own frames.


class Windowing(NamedTuple):
    """All in seconds."""

    whole: float  # A recording up to this long is not cut.
    step: float
    context: float  # On each side of a step.

    def cut(self, samples: int, sample_rate: int, hop: int) -> list[Window]:
        """Return windows whose kept frames, end to end, are those of a recording of so many samples."""
        frames = samples // hop
        if samples <= self.whole * sample_rate:
            return [Window(slice(0, samples), slice(0, frames))]
        step = round(self.step * sample_rate / hop)
        context = round(self.context * sample_rate / hop)
        windows = []
        for first in range(0, frames, step):
            before = min(first, context)
            heard = slice((first - before) * hop, (first + step + context) * hop)
            windows.append(Window(heard, slice(before, before + min(step, frames - first))))
        return windows
