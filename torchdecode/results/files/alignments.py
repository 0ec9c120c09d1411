"""Timed words as CTM and Praat TextGrids."""

import itertools
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchdecode.base.files.ids import text_id
from torchdecode.results.records import AlignedWord, Alignment, Transcript, Word
from torchdecode.results.turns import speaker

_LEAST_DURATION = 0.001  # Praat has no empty tiers.


def format_ctm(result: Alignment | Transcript) -> str:
    """Return a line of id, channel from 1, start, duration and word for each word, and any confidence."""
    if isinstance(result, Alignment):
        return "\n".join(_ctm_line(result, None, *span) for span in _word_spans(result.words))
    return "\n".join(
        f"{_ctm_line(result, word.channel, word.start, word.end, word.word)} {word.confidence:.3f}"
        for word in sorted(result.words, key=_channel)  # As sclite wants them.
    )


def format_phone_ctm(alignment: Alignment) -> str:
    return "\n".join(_ctm_line(alignment, None, *span) for span in _phone_spans(alignment))


def format_textgrid(result: Alignment | Transcript) -> str:
    """Return `words`, or a tier for each channel. An alignment also has `phones`, and tiers for what does not fit."""
    from praatio.textgrid import IntervalTier, PointTier, Textgrid

    if isinstance(result, Transcript):
        tiers = _word_tiers(result.words)
    else:
        tiers = {"words": _word_spans(result.words), "phones": _phone_spans(result)}
        if unknown := [(word.start, word.end, word.word) for word in result.words if not word.known]:
            tiers["unknown"] = unknown
        if result.unwritten:
            tiers["unwritten"] = [(span.start, span.end, "speech") for span in result.unwritten]
    duration = max(result.duration, *(word.end for word in result.words), _LEAST_DURATION)
    grid = Textgrid(0, duration)
    for name, spans in tiers.items():
        lasting = [(start, end, label) for start, end, label in spans if start < end]
        grid.addTier(IntervalTier(name, lasting, 0, duration))
    if isinstance(result, Alignment) and (unspoken := _unspoken(result)):
        grid.addTier(PointTier("unspoken", unspoken, 0, duration))
    with tempfile.TemporaryDirectory() as folder:  # praatio writes only to files.
        path = Path(folder) / "grid"
        grid.save(str(path), "long_textgrid", includeBlankSpaces=True)
        return path.read_text(encoding="utf-8").rstrip("\n")


def _unspoken(alignment: Alignment) -> list[tuple[float, str]]:
    by_time = itertools.groupby((word for word in alignment.words if not word.spoken), lambda word: word.start)
    return [(time, " ".join(word.word for word in words)) for time, words in by_time]


def _ctm_line(result: Alignment | Transcript, channel: int | None, start: float, end: float, label: str) -> str:
    return f"{text_id(result.id or '')} {1 + (channel or result.channel or 0)} {start:.3f} {end - start:.3f} {label}"


def _channel(word: Word) -> int:
    return word.channel or 0


def _word_tiers(words: Sequence[Word]) -> dict[str, list[tuple[float, float, str]]]:
    by_channel = itertools.groupby(sorted(words, key=_channel), speaker)
    return {name or "words": _word_spans(own) for name, own in by_channel} or {"words": []}


def _word_spans(words: Iterable[Word | AlignedWord]) -> list[tuple[float, float, str]]:
    return [(word.start, word.end, word.word) for word in words]


def _phone_spans(alignment: Alignment) -> list[tuple[float, float, str]]:
    return [(phone.start, phone.end, phone.phone) for word in alignment.words for phone in word.phones]
