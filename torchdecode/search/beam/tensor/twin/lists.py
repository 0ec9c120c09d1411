"""Operations on flat lists, whose members each belong to one recording."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Fields = TypeVar("Fields", bound=NamedTuple)


def take(fields: Fields, chosen: Tensor) -> Fields:
    """chosen: places, or a mask."""
    places = chosen.nonzero()[:, 0] if chosen.dtype == torch.bool else chosen
    return fields._make(field.index_select(0, places) for field in fields)


def joined(*parts: Fields) -> Fields:
    return parts[0]._make(map(torch.cat, zip(*parts, strict=True)))


def spread(firsts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """List every member of these ranges: which range it is in, and its own number."""
    counts = (ends - firsts).long()
    ranges = torch.repeat_interleave(counts)
    return ranges, torch.arange(len(ranges), device=ranges.device) + (firsts - (counts.cumsum(0) - counts))[ranges]


def largest(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Return each group's, or -inf for an empty one."""
    return values.new_full((count,), -math.inf).scatter_reduce_(0, groups, values, "amax")


def places_within(groups: Tensor) -> Tensor:
    """Count from 0 in each of these sorted groups."""
    return torch.arange(len(groups), device=groups.device) - torch.searchsorted(groups, groups)
