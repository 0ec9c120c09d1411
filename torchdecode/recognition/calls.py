"""Makes one transcript of those of a recording's channels."""

import bisect
import dataclasses
from collections.abc import Iterator, Sequence

from torchdecode.audio.channels import Channels
from torchdecode.language.written.sayings import bare
from torchdecode.results.records import Transcript, Word
from torchdecode.results.stitching import side_by_side
from torchdecode.results.turns import in_turns, phrases

# A word's likeness to a louder channel. Another voice's stays near 0.1, and a leak through a large room's near 0.45.
_SURE_LEAK, _LIKELY_LEAK, _POSSIBLE_LEAK = 0.55, 0.35, 0.22
_NEAR_SECONDS = 0.5


def of_a_call(transcripts: Sequence[Transcript], channels: Channels) -> Transcript:
    """Its words come in turns, without those that only leaked from another channel."""
    heard = [transcript.words for transcript in transcripts]
    return side_by_side(transcripts, in_turns([list(_own_words(heard, one, channels)) for one in range(len(heard))]))


def _own_words(heard: Sequence[Sequence[Word]], channel: int, channels: Channels) -> Iterator[Word]:
    """A possible leak is one if the louder channel has the same word there, or if a word beside it likely is."""
    for phrase in phrases(heard[channel]):
        others = [channels.louder(channel, word.start, word.end) for word in phrase]
        likenesses = [
            0.0 if other is None else channels.likeness(channel, other, word.start, word.end)
            for word, other in zip(phrase, others, strict=True)
        ]
        for place, (word, other) in enumerate(zip(phrase, others, strict=True)):
            beside = max(
                likenesses[max(place - 1, 0) : place] + likenesses[place + 1 : place + 2], default=likenesses[place]
            )
            is_suspect = other is not None and (beside >= _LIKELY_LEAK or _has_too(heard[other], word))
            if likenesses[place] < (_POSSIBLE_LEAK if is_suspect else _SURE_LEAK):
                yield dataclasses.replace(word, channel=channel)


def _has_too(words: Sequence[Word], word: Word) -> bool:
    times = (word.start - _NEAR_SECONDS, word.start + _NEAR_SECONDS)
    first, end = (bisect.bisect(words, time, key=lambda one: one.start) for time in times)
    return any(bare(one.word) == bare(word.word) for one in words[first:end])
