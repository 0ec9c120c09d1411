"""The settings of the envelope search."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from torchdecode.base.settings import COUNT_OR_INF, POSITIVE, Setting
from torchdecode.search.options import SearchOptions


@dataclass(frozen=True, kw_only=True)
class EnvelopeOptions(SearchOptions):
    SEARCH: ClassVar[str] = "envelope"

    envelope_width: Annotated[float, Setting("How far below the envelope a path may end, and be alive.", POSITIVE)] = (
        40.0
    )
    max_candidates: Annotated[
        int | float, Setting("Words that the fast match passes on, for each path.", COUNT_OR_INF)
    ] = 100
