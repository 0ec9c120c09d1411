"""Spreads long recordings over workers.

The job reads and cuts each one as a worker would, deals its pieces out, and joins what comes back. So the result is
that of one worker.
"""

import itertools
import os
import stat
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing

from torchdecode.audio.sources.source import Share, Source
from torchdecode.base.defaults import EACH
from torchdecode.base.errors import FileError
from torchdecode.base.read_ahead import read_ahead
from torchdecode.recognition.jobs.tasks import Cutting, Done, Outcome, Transcribe
from torchdecode.recognition.jobs.workers import Workers, dispatch

_LEAST_BYTES = 1 << 19  # For a worker's part: some minutes of the most compressed speech.
_BYTES_IN_A_SECOND = 32_000  # Of plain speech, to weigh a segment against a file.
_MOST_RECORDINGS = 1000  # More keep the workers busy anyway, and are slow to weigh.
_LEAST_PIECES = 8  # In a share. Fewer cost more to send, and more leave workers idle at the end.
_SHARES_READ_AHEAD = 2


def dispatch_sharing(
    task: Transcribe, workers: Workers, sources: Sequence[Source]
) -> Generator[tuple[Source, Outcome], None, None]:
    """Like `dispatch`, but all the workers take part in the long recordings, which go first."""
    group_size = task.group_size(len(sources) / workers.capacity())
    long = worth_sharing(sources, workers.capacity())
    cutting = _cutting(workers, long[0]) if long else None
    if not cutting:
        yield from dispatch(workers, sources, group_size)
        return
    size = max(task.group_size(), _LEAST_PIECES)
    with ExitStack() as stack:
        readers = [read_ahead([shares_of(source, cutting, size)], _SHARES_READ_AHEAD) for source in long]
        in_turns = itertools.zip_longest(*(stack.enter_context(closing(reader)) for reader in readers))
        shares = (share for turn in in_turns for share in turn if share)
        others = (source for source in sources if source not in long)
        yield from gathered(task, dispatch(workers, itertools.chain(shares, others), group_size))


def worth_sharing(sources: Sequence[Source], workers: int) -> list[Source]:
    """Return the recordings that are nearer to two workers' parts of the job than to one."""
    if len(sources) > _MOST_RECORDINGS:
        return []
    sizes = [_size(source) for source in sources]
    part = max(sum(sizes) / workers, _LEAST_BYTES)
    return [source for source, size in zip(sources, sizes, strict=True) if round(size / part) > 1]


def shares_of(source: Source, cutting: Cutting, size: int) -> Iterator[Source]:
    """The last is empty, and has the refusal if the reading failed."""
    from torchdecode.audio.files import source_blocks
    from torchdecode.audio.pieces import cut_into_pieces

    remaining = cut_into_pieces(source_blocks(source, cutting.sample_rate), *cutting)
    first = 0
    try:
        while pieces := tuple(itertools.islice(remaining, size)):
            yield source._replace(share=Share(first, pieces))
            first += len(pieces)
    except FileError as error:
        source = source._replace(refusal=error)
    yield source._replace(share=Share(first))


def gathered(task: Transcribe, outcomes: Iterable[tuple[Source, Outcome]]) -> Iterator[tuple[Source, Outcome]]:
    """Yield the outcomes of whole recordings, from those of their shares in any order."""
    waiting: dict[str, dict[int, Outcome]] = defaultdict(dict)  # By each share's first piece.
    pieces_back: dict[str, int] = defaultdict(int)
    pieces_in_all: dict[str, int] = {}  # Known from the last share.
    for source, outcome in outcomes:
        if not source.share:
            yield source, outcome
            continue
        waiting[source.id][source.share.first] = outcome
        pieces_back[source.id] += len(source.share.pieces)
        if not source.share.pieces:
            pieces_in_all[source.id] = source.share.first
        if pieces_back[source.id] == pieces_in_all.get(source.id):
            shares = waiting.pop(source.id)
            whole = source._replace(share=None, refusal=None)
            yield whole, _whole(task, whole, [shares[first] for first in sorted(shares)])


def _cutting(workers: Workers, source: Source) -> Cutting | None:
    """Only a loaded model knows it. Every worker is asked, so that they all load at once."""
    empty_shares = [source._replace(share=Share(0))] * workers.capacity()
    found = [outcome.cutting for _, outcome in dispatch(workers, empty_shares, 1) if isinstance(outcome, Done)]
    return found[0] if found else None


def _whole(task: Transcribe, source: Source, shares: list[Outcome]) -> Outcome:
    for share in shares:
        if isinstance(share, FileError):
            return share
    return task.stitch(source, (piece for share in shares if isinstance(share, Done) for piece in share.pieces))


def _size(source: Source) -> float:
    """Return 0 for what cannot be shared: scores, channels that are heard apart, and a pipe."""
    if source.channel == EACH:
        return 0
    try:
        status = os.stat(source.path)  # noqa: PTH116
    except (OSError, ValueError):
        return 0
    if source.matrix is not None or source.archived is not None or not stat.S_ISREG(status.st_mode):
        return 0
    return status.st_size if source.end is None else (source.end - source.start) * _BYTES_IN_A_SECOND
