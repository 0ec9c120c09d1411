"""From the path that a search found to a transcript."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.network.graph import NO_LEAF, NO_WORD, Kind
from torchdecode.network.space import SearchSpace
from torchdecode.results import Effort, Transcript, Word
from torchdecode.search.histories import Histories
from torchdecode.search.options import SearchOptions


class Path(NamedTuple):
    leaves: NDArray[np.int32]  # In order. NO_LEAF is a pause, or a word not yet known.
    ends: NDArray[np.int32]  # The frame after each one's last.
    score: float  # Without look-ahead.
    history: int  # At the end. In an unfinished word, the path may have backed off to it already.
    complete: bool


def to_transcript(
    path: Path, space: SearchSpace, histories: Histories, options: SearchOptions, frame_seconds: float, effort: Effort
) -> Transcript:
    """Name and time the words, and split the score into its parts."""
    times = [0.0, *(path.ends * frame_seconds).round(6).tolist()]
    labelled = (path.leaves != NO_LEAF).nonzero()[0]
    leaves = space.network.leaves.take(path.leaves[labelled])
    words: list[Word] = []
    asked, lm_score, penalty, penalties, spelling = [], 0.0, 0.0, options.penalties, int(Kind.SPELLING)
    for place, (word, lm_leaf, score, kind, boost) in zip(labelled.tolist(), leaves.tolist(), strict=True):
        lm_score, penalty = lm_score + score, penalty + penalties[kind] + boost
        if lm_leaf != NO_LEAF:
            asked.append(lm_leaf)
        if kind == spelling:
            words[-1] = Word(word=words[-1].word + space.words[word], start=words[-1].start, end=times[place + 1])
        elif word != NO_WORD:
            words.append(Word(word=space.words[word], start=times[place], end=times[place + 1]))
    lm_score += histories.score_sentence(np.array(asked, np.int32), path.history)
    if path.complete:
        lm_score += float(histories.finish(np.array([path.history]))[0])
    return Transcript(
        words=tuple([word for word in words if word.word]),  # A lone word-start mark spells nothing.
        acoustic_score=path.score - options.weigh(lm_score) - penalty,
        lm_score=options.weigh(lm_score),
        penalty_score=penalty,
        complete=path.complete,
        stats=effort,
    )
