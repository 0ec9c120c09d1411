"""Runs a batch through its frames."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchdecode.search.beam.tensor.raw_lattice import Ends, RawLattice
from torchdecode.search.beam.tensor.tables import Tables
from torchdecode.search.beam.tensor.twin import frame as steps
from torchdecode.search.beam.tensor.twin.frame import LOWEST, Frame, Hypotheses, Pruned
from torchdecode.search.beam.tensor.twin.lists import joined, largest, places_within, take
from torchdecode.search.beam.tensor.twin.look_ahead import pruning_scores
from torchdecode.search.beam.tensor.windows import Window
from torchdecode.search.core.engine import CENSUS_INTERVAL, NO_WORD_END, STRIDE, Tally
from torchdecode.search.space.network import NO_LEAF, START


def search(tables: Tables, windows: Iterable[Window], lengths: Tensor) -> RawLattice:
    batch = _Batch(tables, lengths)
    for window in windows:
        ahead = pruning_scores(tables.links, window, lengths) if tables.links else window.scores
        for place in range(min(window.scores.shape[1], STRIDE)):
            batch.search_frame(Frame(window.scores[:, place], ahead[:, place]))
    return batch.raw_lattice()


class _Batch:
    def __init__(self, tables: Tables, lengths: Tensor) -> None:
        self._tables = tables
        self._lengths = lengths
        self._size = len(lengths)
        self._frame = 0
        self._offsets = torch.zeros_like(lengths, dtype=torch.float64)  # Taken out of the scores.
        self._tally = {name: torch.zeros_like(lengths, dtype=torch.int64) for name in Tally._fields}
        self._closed: list[tuple[Tensor, Ends]] = []  # With their recordings.

        indices = {"node": START, "history": tables.rules.start, "word_hash": 0}
        indices |= {"leaf": NO_LEAF, "word_end": NO_WORD_END, "entry": 0}
        self._hypotheses = Hypotheses(
            item=torch.arange(self._size, device=lengths.device),
            **{name: torch.full_like(lengths, value) for name, value in indices.items()},
            **dict.fromkeys(("score", "look_ahead", "pruning_score"), self._offsets.float()),
        )
        self._close_finished()

    def search_frame(self, frame: Frame) -> None:
        tables = self._tables
        pruned = steps.prune(tables.rules, self._hypotheses, self._size)
        survivors = pruned.survivors
        self._offsets += pruned.best
        ended = steps.end_words(tables, survivors, self._tally["word_ends"])
        stayed = steps.stay(tables.tree, frame, survivors)
        cutoff = (largest(stayed.pruning_score, stayed.item, self._size) - pruned.width).clamp(min=LOWEST)
        source, arc = steps.list_moves(tables, frame, survivors, ended, cutoff)
        moved = steps.move(tables, frame, take(survivors, source), ended[source], arc)
        passing = take(stayed, stayed.pruning_score >= LOWEST), take(moved, moved.pruning_score >= cutoff[moved.item])
        self._hypotheses = steps.recombine(tables.rules, joined(*passing))

        # If nothing explains the frame, the survivors stand as the last hypotheses.
        goes_on = self._count(self._hypotheses.item) > 0
        self._close(take(survivors, (ended != NO_WORD_END) | ~goes_on[survivors.item]))
        self._add_to_tally(pruned, ended, goes_on)
        self._frame += 1
        self._close_finished()

    def raw_lattice(self) -> RawLattice:
        items = torch.cat([items for items, _ in self._closed])
        counts = self._count(items)
        raw = RawLattice.empty(self._size, int(counts.max()), items.device)
        items, by_item = items.sort(stable=True)
        for field, values in zip(raw.ends, take(joined(*(ends for _, ends in self._closed)), by_item), strict=True):
            field[items, places_within(items)] = values
        tally = torch.stack(list(self._tally.values()), dim=1)
        return RawLattice(raw.ends, self._tally["word_ends"].int(), counts.int(), tally)

    def _close_finished(self) -> None:
        is_finished = self._lengths[self._hypotheses.item] == self._frame
        if is_finished.any():
            self._close(take(self._hypotheses, is_finished))
            self._hypotheses = take(self._hypotheses, ~is_finished)

    def _close(self, hypotheses: Hypotheses) -> None:
        ends = Ends(
            previous=hypotheses.word_end,
            entry=hypotheses.entry,
            leaf=hypotheses.leaf,
            node=hypotheses.node,
            history=hypotheses.history,
            frame=torch.full_like(hypotheses.node, self._frame),
            score=self._offsets[hypotheses.item] + hypotheses.score - hypotheses.look_ahead,
            word_hash=hypotheses.word_hash,
            look_ahead=hypotheses.look_ahead,
        )
        self._closed.append((hypotheses.item, ends))

    def _add_to_tally(self, pruned: Pruned, ended: Tensor, goes_on: Tensor) -> None:
        survivors = pruned.survivors
        counts = {
            "frames": goes_on,
            "hypotheses": self._count(survivors.item),
            "word_ends": self._count(survivors.item[ended != NO_WORD_END]),
            "capped_frames": pruned.capped,
        }
        if self._frame % CENSUS_INTERVAL == 0:
            counts["censuses"] = goes_on
            for name, values in (("nodes", survivors.node), ("histories", survivors.history)):
                counts[name] = self._count((survivors.item << 32 | values).unique() >> 32)
        for name, count in counts.items():
            self._tally[name] += count * goes_on

    def _count(self, items: Tensor) -> Tensor:
        return items.bincount(minlength=self._size)
