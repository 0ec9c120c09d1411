# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""The search kernel. One launch takes every recording through a stride of frames."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdecode.base.kernels.gpu import EXACT
from torchdecode.search.beam.tensor.cuda import look_ahead
from torchdecode.search.beam.tensor.cuda.constants import BLOCK, LOWEST, NO_WORD_END, WARPS
from torchdecode.search.beam.tensor.cuda.lists import Work, append, block_at, load, store
from torchdecode.search.beam.tensor.cuda.moves import Frame, count_arcs, list_moves, make_moves, stay
from torchdecode.search.beam.tensor.cuda.pruning import prune
from torchdecode.search.beam.tensor.cuda.recombination import count_distinct, recombine
from torchdecode.search.beam.tensor.raw_lattice import RawLattice
from torchdecode.search.beam.tensor.room import Room
from torchdecode.search.beam.tensor.tables import Tables
from torchdecode.search.beam.tensor.windows import Window
from torchdecode.search.core.engine import CENSUS_INTERVAL, STRIDE, Tally

_LAUNCH = {"num_warps": WARPS, "maxnreg": 128, **EXACT}  # Left to itself, the assembler spills to stay at 64.
_STRIDE = tl.constexpr(STRIDE)
_CENSUS_INTERVAL = tl.constexpr(CENSUS_INTERVAL)
_TALLY_SIZE = tl.constexpr(len(Tally._fields))
_HYPOTHESES, _CAPPED, _WORD_ENDS, _FRAMES, _CENSUSES, _NODES, _HISTORIES = (
    tl.constexpr(Tally._fields.index(name))
    for name in ("hypotheses", "capped_frames", "word_ends", "frames", "censuses", "nodes", "histories")
)


class _Log(NamedTuple):
    """Where one recording's word ends go, and what they all get in this frame."""

    row: Any
    room: Any
    frame: Any
    offset: Any


def search(
    tables: Tables, windows: Iterable[Window], lengths: Tensor, frames: int, room: Room
) -> tuple[RawLattice, Room]:
    """Return the raw lattice, and the room that it takes. If that is more than was given, it is of no use."""
    batch = len(lengths)
    work = Work.at_start(batch, room.candidates, tables.rules.start, lengths.device)
    raw = RawLattice.empty(batch, room.word_ends(frames), lengths.device)
    for window in windows:
        ahead = look_ahead.pruning_scores(tables.links, window, lengths) if tables.links else window.scores
        scores = Frame(window.scores, ahead)
        sizes = (window.first_frame, *window.scores.shape[1:], room.candidates, room.word_ends(frames))
        _search[(batch,)](*tables[:3], work, raw, lengths, scores, *sizes, **_LAUNCH)
    candidates, word_ends = torch.stack([work.progress.most_candidates, raw.size]).amax(dim=1).tolist()
    return raw, room.enough_for(candidates, word_ends, frames)


@triton.jit(do_not_specialize=["first_frame", "window_frames", "columns", "room", "end_room"])
def _search(tree, lm, rules, work, raw, lengths, window, first_frame, window_frames, columns, room, end_room):
    item = tl.program_id(0).to(tl.int64)
    row = item * room
    lists, progress = work.lists, work.progress
    tally = raw.tally + item * _TALLY_SIZE
    count = tl.load(progress.candidates + item)
    offset = tl.load(progress.offset + item)
    word_ends = tl.load(raw.first_last + item)
    length = tl.load(lengths + item)
    tl.debug_barrier()  # All have read these before one thread writes them.

    frame = first_frame
    while (count > 0) & (frame < tl.minimum(length, first_frame + _STRIDE)):
        column = (item * window_frames + frame - first_frame) * columns
        scores = Frame(window.scores + column, window.pruning_scores + column)
        survivors, best, capped, width = prune(rules, lists, row, count)
        offset += best.to(tl.float64)
        log = _Log(item * end_room, end_room, frame, offset)
        ended = _end_words(tree, rules, lists, row, survivors, raw.ends, log, word_ends)

        best_stay = stay(tree, lists, row, survivors, scores)
        cutoff = tl.maximum(best_stay - width, LOWEST)
        arcs = count_arcs(tree, lists, row, survivors)
        moves = list_moves(tree, rules, lists, row, room, survivors, arcs, scores, cutoff)
        tl.atomic_max(progress.most_candidates + item, survivors + moves, sem="relaxed")
        moves = tl.minimum(moves, room - survivors)
        count = make_moves(tree, lm, rules, lists, row, survivors, moves, scores, cutoff)

        if (best_stay >= LOWEST) | (count > survivors):
            recombine(rules, lists, work.table, row, count)
            _add_to_tally(tally, work, row, frame, survivors, ended - word_ends, capped)
            word_ends = ended
            frame += 1
        else:  # Nothing explains the frame, so the survivors stand as the last hypotheses.
            tl.store(raw.size + item, _close_all(lists.survivors, row, survivors, raw.ends, log, word_ends))
            count = 0

    if (count > 0) & (frame == length):
        log = _Log(item * end_room, end_room, frame, offset)
        tl.store(raw.size + item, _close_all(lists.candidates, row, count, raw.ends, log, word_ends))
        count = 0
    tl.store(progress.candidates + item, count)
    tl.store(progress.offset + item, offset)
    tl.store(raw.first_last + item, word_ends)


@triton.jit
def _end_words(tree, rules, lists, row, survivors, ends, log, count):
    """Log the survivors that may begin another word. Return the new count of word ends."""
    for first in range(0, survivors, BLOCK):
        inside = block_at(first) < survivors
        own = load(lists.survivors, row + block_at(first), inside)
        has_exits = tl.load(tree.first_exit + own.node) < tl.load(tree.end_exit + own.node)
        is_ending = has_exits & (own.pruning_score >= -rules.word_beam)
        place, count = append(count, is_ending)
        _close(own, ends, log, place, is_ending)
        tl.store(lists.ended + row + block_at(first), tl.where(is_ending, place, NO_WORD_END), inside)
    tl.debug_barrier()
    return count


@triton.jit
def _close_all(hypotheses, row, size, ends, log, count):
    for first in range(0, size, BLOCK):
        own = load(hypotheses, row + block_at(first), block_at(first) < size)
        place, count = append(count, own.pruning_score >= LOWEST)
        _close(own, ends, log, place, own.pruning_score >= LOWEST)
    return count


@triton.jit
def _close(own, ends, log, place, chosen):
    score = log.offset + own.score.to(tl.float64) - own.look_ahead.to(tl.float64)
    values = own.word_end, own.entry, own.leaf, own.node, own.history, log.frame, score, own.word_hash, own.look_ahead
    store(ends, log.row + place, chosen & (place < log.room), values)


@triton.jit
def _add_to_tally(tally, work, row, frame, survivors, word_ends, capped):
    _add(tally + _FRAMES, 1)
    _add(tally + _HYPOTHESES, survivors)
    _add(tally + _WORD_ENDS, word_ends)
    _add(tally + _CAPPED, capped)
    if frame % _CENSUS_INTERVAL == 0:
        _add(tally + _CENSUSES, 1)
        _add(tally + _NODES, count_distinct(work.table, row, work.lists.survivors.node, survivors))
        _add(tally + _HISTORIES, count_distinct(work.table, row, work.lists.survivors.history, survivors))


@triton.jit
def _add(counter, amount):
    tl.atomic_add(counter, tl.cast(amount, tl.int64), sem="relaxed")
