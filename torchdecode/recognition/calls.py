"""Makes one transcript of those of a recording's channels."""

import dataclasses
import math
import statistics
from collections.abc import Sequence

from torchdecode.audio.channels import Channels, Likeness
from torchdecode.results.records import Transcript, Word
from torchdecode.results.stitching import side_by_side
from torchdecode.results.turns import in_turns

# Shares of a louder channel in a word. With another voice it is about 0.1, and through a large room about 0.35.
_SURE_LEAK, _LIKELY_LEAK = 0.8, 0.3
_LEAST_LIKELY = 3  # Words that show a leak's level. They must be a fair part of all that are as faint.
_LEAST_PART = 0.3
_LEEWAY_DECIBELS = 4.0


def of_a_call(transcripts: Sequence[Transcript], channels: Channels) -> Transcript:
    """Its words come in turns, without those that only leaked from another channel."""
    own_words = [_own_words(transcript.words, channel, channels) for channel, transcript in enumerate(transcripts)]
    return side_by_side(transcripts, in_turns(own_words))


def _own_words(words: Sequence[Word], channel: int, channels: Channels) -> list[Word]:
    likenesses = [channels.likeness(channel, word.start, word.end) for word in words]
    ceiling = _ceiling_of_the_leak(list(filter(None, likenesses)))
    return [
        dataclasses.replace(word, channel=channel)
        for word, own in zip(words, likenesses, strict=True)
        if own is None or (own.share < _SURE_LEAK and own.decibels > ceiling)
    ]


def _ceiling_of_the_leak(likenesses: list[Likeness]) -> float:
    """A leak lies a fixed level below its source. So the words that likely are one tell which others are too."""
    likely = [one.decibels for one in likenesses if one.share >= _LIKELY_LEAK]
    if len(likely) < _LEAST_LIKELY:
        return -math.inf
    ceiling = statistics.median(likely) + _LEEWAY_DECIBELS
    are_likely = [one.share >= _LIKELY_LEAK for one in likenesses if one.decibels <= ceiling]
    return ceiling if statistics.mean(are_likely) >= _LEAST_PART else -math.inf
