"""Gives the cues of a subtitle file the times at which their words were said."""

import bisect
import itertools
from collections.abc import Sequence

from torchdecode.results.files.subtitles import Cue, long_enough
from torchdecode.results.records import Alignment


def script_of(cues: Sequence[Cue]) -> str:
    return "\n".join(cue.plain_text for cue in cues)


def retimed(cues: Sequence[Cue], alignment: Alignment) -> list[Cue]:
    """Take the alignment of their `script_of`. A cue of which nothing was said moves with its neighbours."""
    heard = _spoken_cues(cues, alignment)
    placed: list[Cue] = []
    for is_heard, run in itertools.groupby(range(len(cues)), heard.__contains__):
        numbers = list(run)
        if is_heard:
            placed += (heard[number] for number in numbers)
            continue
        before, after = numbers[0] - 1, numbers[-1] + 1
        shifts = [heard[one].start - cues[one].start for one in (before, after) if one in heard]
        gap = placed[-1].end if placed else 0.0, heard[after].start if after in heard else alignment.duration
        placed += _in_a_gap(cues[numbers[0] : after], shifts[0] if shifts else 0.0, *gap)
    return long_enough(placed, alignment.duration)


def _spoken_cues(cues: Sequence[Cue], alignment: Alignment) -> dict[int, Cue]:
    ends = list(itertools.accumulate(len(cue.plain_text) + 1 for cue in cues))
    heard: dict[int, Cue] = {}
    place = 0
    for word in alignment.words:
        place = alignment.text.index(word.word, place)
        number = bisect.bisect(ends, place)
        if word.spoken:
            heard[number] = heard.get(number, cues[number]._replace(start=word.start))._replace(end=word.end)
        place += len(word.word)
    return heard


def _in_a_gap(cues: Sequence[Cue], shift: float, start: float, end: float) -> list[Cue]:
    """Move them, or if they would then not fit, share the gap among them."""
    moved = [cue._replace(start=cue.start + shift, end=cue.end + shift) for cue in cues]
    if all(start <= cue.start <= cue.end <= end for cue in moved):
        return moved
    step = max(end - start, 0) / len(cues)
    return [cue._replace(start=start + place * step, end=start + (place + 1) * step) for place, cue in enumerate(cues)]
