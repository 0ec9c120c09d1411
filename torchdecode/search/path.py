"""From the path that a search found to a transcript."""

from collections.abc import Sequence
from typing import NamedTuple

from torchdecode.network.graph import NO_LEAF, NOISE_WORD, SILENCE_WORD
from torchdecode.network.space import SearchSpace
from torchdecode.results import Effort, Transcript, Word
from torchdecode.search.options import SearchOptions


class Path(NamedTuple):
    ends: Sequence[tuple[int, int]]  # Each leaf, and the frame after its last. NO_LEAF is a word not yet known.
    score: float  # Without look-ahead.
    history: int  # At the end. In an unfinished word, the path may have backed off to it already.
    complete: bool


def word_penalty(word: int, options: SearchOptions) -> float:
    """Return what a word or a filler adds to a path, apart from its probability."""
    return {SILENCE_WORD: -options.silence_cost, NOISE_WORD: -options.noise_cost}.get(word, options.word_bonus)


def to_transcript(
    path: Path, space: SearchSpace, options: SearchOptions, frame_seconds: float, effort: Effort
) -> Transcript:
    """Name and time the words, and split the score into its parts."""
    lm, words = space.lm, []
    history, start, lm_score, penalty = lm.start(), 0, 0.0, 0.0
    for leaf, end in path.ends:
        if leaf != NO_LEAF:
            word, pronunciation_score = space.network.leaves[leaf].item()
            penalty += word_penalty(word, options)
            if word >= 0:
                word_score, history = lm.score(history, word)
                lm_score += word_score + pronunciation_score
                times = (round(frame * frame_seconds, 6) for frame in (start, end))
                words.append(Word(word=lm.words[word], start=next(times), end=next(times)))
        start = end
    if path.complete:
        lm_score += lm.finish(history)
    while history != path.history:
        lm_score += float(lm.arrays.backoff_weight[history])
        history = int(lm.arrays.backoff_state[history])
    return Transcript(
        words=tuple(words),
        acoustic_score=path.score - options.weigh(lm_score) - penalty,
        lm_score=options.weigh(lm_score),
        penalty_score=penalty,
        complete=path.complete,
        stats=effort,
    )
