"""Tells the user where a text does not fit its recording."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

from torchdecode.base.errors import TorchdecodeWarning
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.results.records import Span
from torchdecode.search.forced.findings import Findings, Found

_FEW_WORDS = 0.4  # Of a text. With fewer found, and in so little of the speech, it is another recording's.
_LITTLE_SPEECH = 0.3  # Against the unwritten.
_NOTABLE_SECONDS = 0.7  # Of unwritten speech. Less may be a cough.
_NAMED_PLACES = 3
_QUOTED_WORDS = 4


def warn_of_misfits(origin: object, words: Sequence[SpokenWord], fitting: Findings, *, loose: bool) -> None:
    found, unwritten = fitting.account()
    required = sum(not word.is_optional for word in words)
    places = sorted(_places(words, found, unwritten))
    named = "; ".join(f"at {time:.1f} s {what}" for time, what in places[:_NAMED_PLACES])
    more = f"; and in {len(places) - _NAMED_PLACES} more places" if len(places) > _NAMED_PLACES else ""
    details = "" if loose else f": {named}{more}. If the text is inexact, give --loose, or loose=True in Python"

    spoken_seconds = _seconds([word.span for word in found.values()])
    if len(found) < _FEW_WORDS * required and spoken_seconds <= _LITTLE_SPEECH * _seconds(unwritten):
        cause = f"only {len(found)} of the {len(words)} words fit, so the text seems to belong to another recording"
    elif places and not loose:
        cause = "the text fits badly"
    else:
        return
    warnings.warn(f"{origin}: {cause}{details}", TorchdecodeWarning, stacklevel=3)


def _places(
    words: Sequence[SpokenWord], found: Mapping[int, Found], unwritten: list[Span]
) -> Iterator[tuple[float, str]]:
    for span in unwritten:
        if span.end - span.start >= _NOTABLE_SECONDS:
            yield span.start, f"{span.end - span.start:.1f} s of speech has no text"
    time = 0.0
    first = 0
    for number in [*found, len(words)]:
        if unsaid := [word.text for word in words[first:number] if not word.is_optional]:
            quoted = " ".join(unsaid[:_QUOTED_WORDS]) + " ..." * (len(unsaid) > _QUOTED_WORDS)
            yield time, f'"{quoted}" is not heard'
        time = found[number].span.end if number in found else time
        first = number + 1


def _seconds(spans: list[Span]) -> float:
    return sum(span.end - span.start for span in spans)
