"""What some flags may be, from where the searches and the formats are registered."""

from typing import TYPE_CHECKING, Literal

from torchdecode.results.files.formats import alignment_formats, hit_formats, nbest_formats, transcript_formats
from torchdecode.search.choice import search_names
from torchdecode.search.isolated.options import ISOLATED_SEARCHES
from torchdecode.search.options import ENGINES

if TYPE_CHECKING:  # mypy cannot follow a Literal that is computed, and all of these arrive as strings.
    SearchName = str
    IsolatedSearchName = str
    EngineName = str
    TranscriptFormat = str
    NbestFormat = str
    AlignmentFormat = str
    HitFormat = str
else:
    SearchName = Literal[search_names()]
    IsolatedSearchName = Literal[ISOLATED_SEARCHES]
    EngineName = Literal[ENGINES]
    TranscriptFormat = Literal[transcript_formats()]
    NbestFormat = Literal[nbest_formats()]
    AlignmentFormat = Literal[alignment_formats()]
    HitFormat = Literal[hit_formats()]
