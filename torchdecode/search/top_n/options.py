"""The settings of the top-N search."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from torchdecode.base.errors import ArgumentError
from torchdecode.base.settings import Setting
from torchdecode.search.options import BeamOptions


@dataclass(frozen=True, kw_only=True)
class TopNOptions(BeamOptions):
    SEARCH: ClassVar[str] = "top-n"

    exact: Annotated[bool, Setting("Merge the lists inside words too, and not only at word boundaries.")] = False

    @property
    def spellings_per_node(self) -> int:
        return 64 if self.exact else super().spellings_per_node

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sum_alignments:
            raise ArgumentError("sum_alignments must be False in this search, got True")
