"""The greedy search has no settings."""

from dataclasses import dataclass
from typing import ClassVar

from torchdecode.base.settings import Declared
from torchdecode.search.options import SearchOptions


@dataclass(frozen=True, kw_only=True)
class GreedyOptions(SearchOptions):
    SEARCH: ClassVar[str] = "greedy"

    @classmethod
    def settings(cls) -> dict[str, Declared]:  # type: ignore[override]
        return {}
