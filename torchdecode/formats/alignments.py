"""Alignments as CTM, JSON Lines and Praat TextGrids."""

import dataclasses
import json
import tempfile
from pathlib import Path

from torchdecode.formats.transcripts import text_id
from torchdecode.results import Alignment


def format_ctm(alignment: Alignment, *, phones: bool = False) -> str:
    """Return a line of id, channel, start, duration and name for each word, or each phone."""
    spans = _phone_spans(alignment) if phones else _word_spans(alignment)
    name = text_id(alignment.id or "")
    return "\n".join(f"{name} 1 {start:.3f} {end - start:.3f} {label}" for start, end, label in spans)


def format_json(alignment: Alignment) -> str:
    return json.dumps(dataclasses.asdict(alignment), ensure_ascii=False)


def format_textgrid(alignment: Alignment) -> str:
    """Return the tiers `words` and `phones`, and `unknown` if the lexicon lacked any word."""
    from praatio.textgrid import IntervalTier, Textgrid

    tiers = {"words": _word_spans(alignment), "phones": _phone_spans(alignment)}
    if unknown := [(word.start, word.end, word.word) for word in alignment.words if not word.known]:
        tiers["unknown"] = unknown
    grid = Textgrid(0, alignment.duration)
    for name, spans in tiers.items():
        grid.addTier(IntervalTier(name, spans, 0, alignment.duration))
    with tempfile.TemporaryDirectory() as folder:  # praatio writes only to files.
        grid.save(str(path := Path(folder) / "grid"), "long_textgrid", includeBlankSpaces=True)
        return path.read_text(encoding="utf-8").rstrip("\n")


def _word_spans(alignment: Alignment) -> list[tuple[float, float, str]]:
    return [(word.start, word.end, word.word) for word in alignment.words]


def _phone_spans(alignment: Alignment) -> list[tuple[float, float, str]]:
    return [(phone.start, phone.end, phone.phone) for word in alignment.words for phone in word.phones]
