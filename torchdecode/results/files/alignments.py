"""Timed words as CTM and Praat TextGrids."""

import itertools
import tempfile
from pathlib import Path

from torchdecode.base.files.ids import text_id
from torchdecode.results.records import Alignment, Transcript

_LEAST_DURATION = 0.001  # Praat has no empty tiers.


def format_ctm(result: Alignment | Transcript) -> str:
    """Return a line of id, channel, start, duration and word for each word, and any confidence."""
    lines = _ctm_lines(result.id, _word_spans(result))
    if isinstance(result, Transcript):
        lines = [f"{line} {word.confidence:.3f}" for line, word in zip(lines, result.words, strict=True)]
    return "\n".join(lines)


def format_phone_ctm(alignment: Alignment) -> str:
    return "\n".join(_ctm_lines(alignment.id, _phone_spans(alignment)))


def format_textgrid(result: Alignment | Transcript) -> str:
    """Return the tier `words`. An alignment also has `phones`, and any `unknown`, `unwritten` and `unspoken`."""
    from praatio.textgrid import IntervalTier, PointTier, Textgrid

    tiers = {"words": _word_spans(result)}
    if isinstance(result, Alignment):
        tiers["phones"] = _phone_spans(result)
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


def _ctm_lines(name: str | None, spans: list[tuple[float, float, str]]) -> list[str]:
    recording = text_id(name or "")
    return [f"{recording} 1 {start:.3f} {end - start:.3f} {label}" for start, end, label in spans]


def _word_spans(result: Alignment | Transcript) -> list[tuple[float, float, str]]:
    return [(word.start, word.end, word.word) for word in result.words]


def _phone_spans(alignment: Alignment) -> list[tuple[float, float, str]]:
    return [(phone.start, phone.end, phone.phone) for word in alignment.words for phone in word.phones]
