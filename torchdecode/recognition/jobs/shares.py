"""Spreads a long recording over workers.

Each reads and cuts all of it, which costs little, and decodes every n-th piece. So the result is that of one worker.
"""

import itertools
import os
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import FileError
from torchdecode.recognition.jobs.tasks import Done, Outcome, Transcribe

_LEAST_BYTES = 1 << 19  # For a share: some minutes of the most compressed speech.
_BYTES_IN_A_SECOND = 32_000  # Of plain speech, to weigh a segment against a file.
_MOST_RECORDINGS = 1000  # More keep the workers busy anyway, and are slow to weigh.


def shared_out(sources: Sequence[Source], workers: int) -> Sequence[Source]:
    """Split each recording that is more than one worker's part of the job."""
    if len(sources) > _MOST_RECORDINGS:
        return sources
    sizes = [_size(source) for source in sources]
    part = max(sum(sizes) / workers, _LEAST_BYTES)
    shares: list[Source] = []
    for source, size in zip(sources, sizes, strict=True):
        count = round(size / part)
        shares += (
            [source._replace(share=slice(first, None, count)) for first in range(count)] if count > 1 else [source]
        )
    return shares


def gathered(task: Transcribe, outcomes: Iterable[tuple[Source, Outcome]]) -> Iterator[tuple[Source, Outcome]]:
    """Yield the outcomes of whole recordings."""
    waiting: dict[str, dict[int, Outcome]] = defaultdict(dict)
    for source, outcome in outcomes:
        if not source.share:
            yield source, outcome
            continue
        waiting[source.id][source.share.start] = outcome
        if len(waiting[source.id]) == source.share.step:
            shares = waiting.pop(source.id)
            whole = source._replace(share=None)
            yield whole, _whole(task, whole, [shares[first] for first in sorted(shares)])


def _whole(task: Transcribe, source: Source, shares: list[Outcome]) -> Outcome:
    for share in shares:
        if isinstance(share, FileError):
            return share
    rounds = itertools.zip_longest(*(share.pieces for share in shares if isinstance(share, Done)))
    return task.assemble(source, (piece for pieces in rounds for piece in pieces if piece))


def _size(source: Source) -> float:
    """Return 0 for what cannot be shared: scores, and a pipe, which can be read only once."""
    try:
        status = os.stat(source.path)  # noqa: PTH116
    except (OSError, ValueError):
        return 0
    if source.matrix is not None or source.archived is not None or not stat.S_ISREG(status.st_mode):
        return 0
    return status.st_size if source.end is None else (source.end - source.start) * _BYTES_IN_A_SECOND
