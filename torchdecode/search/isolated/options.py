"""The settings of the syllabic search."""

from dataclasses import dataclass
from typing import Annotated, Literal

from torchdecode.base.settings import COUNT, Options, Setting

ISOLATED_SEARCHES = ("syllabic", "exhaustive", "beam")


@dataclass(frozen=True, kw_only=True)
class SyllabicOptions(Options):
    rough_score: Annotated[
        Literal["arithmetic", "geometric", "minimum", "ratio"], Setting("How A* combines the likelihoods of arcs.")
    ] = "ratio"
    short_list: Annotated[
        int, Setting("Pronunciations for each syllable count. More is slower, and misses fewer.", COUNT)
    ] = 30
    max_extensions: Annotated[int, Setting("The limit on A*'s work for each syllable count.", COUNT)] = 100_000
