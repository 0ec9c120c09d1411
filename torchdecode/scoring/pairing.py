"""Finds the part of a hypothesis that belongs to each part of a reference."""

import bisect
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from torchdecode.base.errors import ArgumentError, warn
from torchdecode.scoring.files import Segment, Side

_IGNORED = "ignore_time_segment_in_scoring"


class Pair(NamedTuple):
    """What is aligned as one."""

    recording: str
    said: list[Segment]
    heard: str


def paired(reference: Side, hypothesis: Side) -> Iterator[Pair]:
    """A recording without a hypothesis has an empty one, and one without a reference is left out, with warnings."""
    reference, hypothesis = _with_common_ids(reference, hypothesis)
    _warn_of_missing(reference.recordings, hypothesis.recordings, f"{hypothesis.name} lacks", "counted as deleted")
    _warn_of_missing(hypothesis.recordings, reference.recordings, f"{reference.name} lacks", "left out")
    for name, said in reference.recordings.items():
        heard = hypothesis.recordings.get(name, [])
        for own, words in _by_channel(said, heard):
            by_time = (reference.format, hypothesis.format) == ("stm", "ctm") and _is_one_channel(own)
            for segments, text in _by_time(own, words) if by_time else [(own, " ".join(one.text for one in words))]:
                if scored := [segment for segment in segments if segment.text.lower() != _IGNORED]:
                    yield Pair(name, scored, text)


def _with_common_ids(reference: Side, hypothesis: Side) -> tuple[Side, Side]:
    sides = reference, hypothesis
    if "plain" not in (side.format for side in sides) and not reference.recordings.keys().isdisjoint(
        hypothesis.recordings
    ):
        first = next((name for name in reference.recordings if len(name) > 1 and not name.isdigit()), None)
        if first and all(side.if_plain for side in sides):
            warn(f"{reference.name}: each line's first word, such as {first!r}, is read as an id; if not, give --plain")
        return sides
    plain = [side.if_plain or side for side in sides]
    if "plain" not in (side.format for side in plain) or any(len(side.recordings) != 1 for side in plain):
        without = [side.name for side in sides if side.format == "plain"]
        cause = f": {without[0]} is plain text, with no ids" if without else ""
        raise ArgumentError(f"{reference.name} and {hypothesis.name} have no recording id in common{cause}")
    first_words = {
        text.lower() for side in plain for own in side.recordings.values() for text in own[0].text.split()[:1]
    }
    for side in sides:
        if side.if_plain and len(first_words) > 1:
            warn(f"{side.name}: it is read as plain text, so {next(iter(side.recordings))!r} is a word, and not an id")
    (name,) = min(plain, key=lambda side: side.format == "plain").recordings
    said, heard = (side._replace(recordings={name: next(iter(side.recordings.values()))}) for side in plain)
    return said, heard


def _by_channel(said: list[Segment], heard: list[Segment]) -> Iterator[tuple[list[Segment], list[Segment]]]:
    """Channels are compared apart if both sides tell them apart."""
    channels = [{segment.channel for segment in side} for side in (said, heard)]
    if len(channels[0]) == 1 or "" in channels[1] or not channels[0] & channels[1]:
        yield said, heard
        return
    for channel in sorted(channels[0] | channels[1]):
        own = [segment for segment in said if segment.channel == channel]
        yield own or [Segment("")], [segment for segment in heard if segment.channel == channel]


def _is_one_channel(segments: list[Segment]) -> bool:
    return len({segment.channel for segment in segments}) == 1


def _by_time(segments: list[Segment], words: list[Segment]) -> Iterator[tuple[list[Segment], str]]:
    """As in sclite, a word belongs to the first segment that ends after its middle, or else to the last."""
    ends = list(itertools.accumulate((segment.end for segment in segments), max))
    texts: list[list[str]] = [[] for _ in segments]
    for word in words:
        texts[min(bisect.bisect(ends, (word.start + word.end) / 2), len(ends) - 1)].append(word.text)
    return (([segment], " ".join(own)) for segment, own in zip(segments, texts, strict=True))


def _warn_of_missing(wanted: Collection[str], present: Collection[str], who: str, consequence: str) -> None:
    if missing := [name for name in wanted if name not in present]:
        warn(f"{who} {len(missing)} of {len(wanted)} recordings, which are {consequence}; the first is {missing[0]}")
