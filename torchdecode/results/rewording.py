"""A transcript with other words than its search found."""

import dataclasses
from collections.abc import Iterable

from torchdecode.base.script import join_words
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Details, Transcript, Word
from torchdecode.results.sentence import Sentence


@dataclasses.dataclass(frozen=True)
class _Reworded:
    words: tuple[Word, ...]
    others: tuple[Sentence, ...]
    found: Details

    @property
    def graph(self) -> WordGraph:
        return self.found.graph


def reworded(transcript: Transcript, words: Iterable[Word], others: Iterable[Sentence] = ()) -> Transcript:
    """Its graph stays the search's."""
    details = _Reworded(tuple(words), tuple(others), transcript.details)
    return dataclasses.replace(transcript, text=join_words([word.word for word in details.words]), details=details)
