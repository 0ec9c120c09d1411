"""From the best path through a sentence's graph to times."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.results.records import AlignedWord, Phone

NO_WORD = -1


class StateOwner(NamedTuple):
    """What a state stands for. `first_state` tells apart two uses of the same phone."""

    word: int
    phone: str
    first_state: int


def timed_words(
    words: Sequence[SpokenWord], path: Iterable[StateOwner], times: Sequence[float]
) -> tuple[AlignedWord, ...]:
    """`times` has the start of each frame, and then the end of the last."""
    phones: list[list[Phone]] = [[] for _ in words]
    frame = 0
    for owner, run in groupby(path):
        start = frame
        frame += len(list(run))
        if owner.word != NO_WORD:
            phones[owner.word].append(Phone(phone=owner.phone, start=times[start], end=times[frame]))
    return tuple(
        AlignedWord(word=word.text, start=own[0].start, end=own[-1].end, phones=tuple(own), known=_is_known(word))
        for word, own in zip(words, phones, strict=True)
    )


def _is_known(word: SpokenWord) -> bool:
    return bool(word.variants) and not word.guessed
