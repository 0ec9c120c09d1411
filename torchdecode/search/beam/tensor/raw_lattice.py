"""What a search of a batch leaves on its device, and how the part that matters comes back."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecode.search.beam.tensor.tables import Tables
from torchdecode.search.core.engine import NO_WORD_END, WORD_END, Frontier, Tally

ROUNDING = 0.01  # Keeps what the host's own sums may find inside the graph beam.
_AFTER_ALL_FRAMES = 2**31 - 1


class Ends(NamedTuple):
    """The fields of WORD_END, and two more of `Frontier`."""

    previous: Tensor
    entry: Tensor
    leaf: Tensor
    node: Tensor
    history: Tensor
    frame: Tensor
    score: Tensor  # float64
    word_hash: Tensor
    look_ahead: Tensor


class RawLattice(NamedTuple):
    ends: Ends  # Each is (batch, room). They go by frame, and the last hypotheses follow.
    first_last: Tensor  # (batch,) the place of the first of those
    size: Tensor  # (batch,) how many there are in all
    tally: Tensor  # int64 (batch, field of Tally)

    @classmethod
    def empty(cls, batch: int, room: int, device: torch.device) -> "RawLattice":
        kinds = {"score": torch.float64, "look_ahead": torch.float32}
        ends = Ends._make(
            torch.zeros(batch, room, dtype=kinds.get(name, torch.int32), device=device) for name in Ends._fields
        )
        ends.frame.fill_(_AFTER_ALL_FRAMES)
        first_last, size = (torch.zeros(batch, dtype=torch.int32, device=device) for _ in range(2))
        return cls(ends, first_last, size, torch.zeros(batch, len(Tally._fields), dtype=torch.int64, device=device))

    @property
    def frames(self) -> Tensor:
        """Return (batch,): how many were searched."""
        return self.tally[:, Tally._fields.index("frames")]

    def before(self, places: Tensor) -> Tensor:
        """Return bool (batch, room)."""
        return torch.arange(self.ends.frame.shape[1], device=places.device) < places[:, None]

    def frame_starts(self, frames: int) -> Tensor:
        """Return (batch, frames + 2): the first word end of each frame, and of those after the last."""
        wanted = torch.arange(frames + 2, dtype=torch.int32, device=self.size.device).repeat(len(self.size), 1)
        return torch.searchsorted(self.ends.frame, wanted, out_int32=True).minimum(self.size[:, None])


def ending_slack(tables: Tables, raw: RawLattice, lengths: Tensor) -> Tensor:
    """Return (batch, room): how far each last hypothesis lies inside the graph beam, and -inf for other word ends.

    They are ranked as in `ResultReader.endings`.
    """
    ends = raw.ends
    scores = ends.score.where(raw.before(raw.size) & ~raw.before(raw.first_last), -math.inf)
    finishes = tables.lm.finish[ends.history]
    weighted = (tables.rules.lm_weight * finishes).where(finishes > -math.inf, finishes)
    totals = scores + (tables.tree.final[ends.node] + weighted)
    is_complete = (raw.frames == lengths) & (totals.amax(dim=1) > -math.inf)
    ranks = totals.where(is_complete[:, None], scores + ends.look_ahead)
    return (ranks - ranks.amax(dim=1, keepdim=True)).float() + (tables.rules.graph_beam + ROUNDING)


def bring_back(raw: RawLattice, kept: Tensor) -> list[Frontier]:
    """Return each recording's kept word ends, numbered afresh. kept: bool (batch, room), with all their ancestors."""
    items, places = kept.nonzero(as_tuple=True)
    ends = Ends._make(field[items, places] for field in raw.ends)
    numbers = kept.cumsum(dim=1, dtype=torch.int32) - 1
    previous = numbers[items, ends.previous.clamp(min=0)].where(ends.previous != NO_WORD_END, NO_WORD_END)
    indices = torch.stack([previous, ends.entry, ends.leaf, ends.node, ends.history, ends.frame], dim=1)
    records = torch.cat([indices, ends.score[:, None].view(torch.int32)], dim=1).cpu().numpy().view(WORD_END)[:, 0]

    is_last = kept & ~raw.before(raw.first_last)
    word_hashes, look_aheads = (field[is_last].cpu().numpy() for field in (raw.ends.word_hash, raw.ends.look_ahead))
    all_spans, last_spans = (pairwise([0, *chosen.sum(dim=1).cumsum(dim=0).tolist()]) for chosen in (kept, is_last))
    return [
        Frontier(records[slice(*own)], word_hashes[slice(*last)], look_aheads[slice(*last)])
        for own, last in zip(all_spans, last_spans, strict=True)
    ]
