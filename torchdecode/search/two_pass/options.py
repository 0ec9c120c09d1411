"""The settings of the two-pass search. Those of the beam search are for its first pass."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from torchdecode.base.errors import ArgumentError
from torchdecode.base.settings import COUNT_OR_INF, POSITIVE, WHOLE_OR_INF, Setting
from torchdecode.search.options import BeamOptions


@dataclass(frozen=True, kw_only=True)
class TwoPassOptions(BeamOptions):
    SEARCH: ClassVar[str] = "two-pass"

    boundary_frames: Annotated[
        int | float, Setting("How far the second pass may move a word boundary, either way.", WHOLE_OR_INF)
    ] = 4
    word_envelope: Annotated[float, Setting("How far behind the best in its frame a word may end.", POSITIVE)] = 45.0
    phone_envelope: Annotated[float, Setting("How far behind the best in its frame a phone may end.", POSITIVE)] = 160.0
    block_frames: Annotated[
        int | float, Setting("Every path is searched this far before any goes further.", COUNT_OR_INF)
    ] = 20
    branch_ordering: Annotated[bool, Setting("Try first the branch that the first pass found best.")] = True
    merging: Annotated[bool, Setting("Drop a path that others at its node beat in every frame.")] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sum_alignments:
            raise ArgumentError("sum_alignments must be False in this search, got True")
