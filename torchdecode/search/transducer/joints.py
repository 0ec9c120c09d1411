"""Runs the predictor and the joint for the hypotheses of many recordings at once, on any device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecode.acoustic.neural.parakeet.transducer import Transducer

_ENDING = 3  # The last tokens that a prefix knows. Paths that share them are taken to have the same future.
_FIRST_SLOTS = 256


class Prefix:
    """A sequence of tokens. Once nothing can reach it, its slot for the predictor's outputs is free again."""

    __slots__ = ("_children", "ending", "parent_slot", "slot")

    def __init__(self, parent: "Prefix | None" = None, ending: tuple[int, ...] = ()) -> None:
        self._children: dict[int, Prefix] = {}
        self.ending = ending
        self.parent_slot = parent.slot if parent else None
        self.slot: _Slot | None = None  # Until a hypothesis with it survives.

    def after(self, token: int) -> "Prefix":
        if token not in self._children:
            self._children[token] = Prefix(self, (*self.ending, token)[-_ENDING:])
        return self._children[token]


class _Slot:
    __slots__ = ("_free", "number")

    def __init__(self, free: list[int]) -> None:
        self._free = free
        self.number = free.pop()

    def __del__(self) -> None:
        self._free.append(self.number)


class Choices(NamedTuple):
    """What may follow one hypothesis, as log probabilities."""

    tokens: list[tuple[int, float]]  # The few best, best first, without the blank.
    blank: float
    durations: list[float]


class Joints:
    def __init__(self, transducer: Transducer, frames: Tensor, count: int, useless: Sequence[int]) -> None:
        """frames: (row, feature). count: of the tokens that come back. useless: those that never do."""
        self._transducer = transducer
        self._frames = frames
        self._blank = transducer.shape.blank
        self._count = min(count, transducer.shape.tokens - 1)
        self._hidden = torch.tensor([self._blank, *useless], device=frames.device)
        self._outputs, self._memory = transducer.begin(_FIRST_SLOTS)
        self._free = list(range(_FIRST_SLOTS))
        self._start = _Slot(self._free)

    def empty_prefix(self) -> Prefix:
        prefix = Prefix()
        prefix.slot = self._start
        return prefix

    def choices(self, rows: Sequence[int], prefixes: Sequence[Prefix]) -> list[Choices]:
        """All of it comes back from the device in one copy."""
        self._predict([prefix for prefix in dict.fromkeys(prefixes) if prefix.slot is None])
        frames, slots = self._sent(rows, [_number(prefix.slot) for prefix in prefixes])
        tokens, durations = self._transducer.joint(self._frames[frames], self._outputs[slots])
        blank = tokens[:, self._blank, None].clone()
        scores, best = tokens.index_fill_(1, self._hidden, -math.inf).topk(self._count)
        count = self._count
        return [
            Choices(
                list(zip(map(int, row[:count]), row[count : 2 * count], strict=True)),
                row[2 * count],
                row[2 * count + 1 :],
            )
            for row in torch.cat([best, scores, blank, durations], dim=1).tolist()
        ]

    def _predict(self, prefixes: list[Prefix]) -> None:
        if not prefixes:
            return
        while len(self._free) < len(prefixes):
            self._free += range(len(self._outputs), 2 * len(self._outputs))
            self._outputs, self._memory = (torch.cat([one, one]) for one in (self._outputs, self._memory))
        for prefix in prefixes:
            prefix.slot = _Slot(self._free)
        tokens, parents, slots = self._sent(
            *zip(*((one.ending[-1], _number(one.parent_slot), _number(one.slot)) for one in prefixes), strict=True)
        )
        self._outputs[slots], self._memory[slots] = self._transducer.predict(tokens, self._memory[parents])
        for prefix in prefixes:
            prefix.parent_slot = None

    def _sent(self, *columns: Sequence[int]) -> Tensor:
        return torch.tensor(columns, device=self._frames.device)


def _number(slot: _Slot | None) -> int:
    assert slot
    return slot.number
