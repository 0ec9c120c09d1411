"""An alignment's text as passages for subtitles: its own lines and sentences, with all their punctuation."""

import re
from collections.abc import Iterator

from torchdecode.base.script import Unspaced
from torchdecode.results.records import AlignedWord, Alignment, Word

_SENTENCE_END = re.compile(r"[.?!\u2026\u3002\uff1f\uff01\u061f\u0964]\W*$")
_ABBREVIATION = re.compile(r"\W*(?:(?:Mrs?|Ms|Dr|Prof|St|Mt|Jr|Sr|vs|[A-HJ-Z])\.|(?:[A-Za-z]\.){2,})", re.IGNORECASE)


def passages(alignment: Alignment) -> Iterator[list[Word]]:
    """A line or a sentence of which nothing was said is left out."""
    passage: list[tuple[str, AlignedWord]] = []
    for shown, word, starts_line in _as_typed(alignment):
        if passage and (starts_line or _ends_sentence(passage[-1][0], shown)):
            yield _timed(passage)
            passage = []
        passage.append((shown, word))
    yield _timed(passage)


def _as_typed(alignment: Alignment) -> list[tuple[str, AlignedWord, bool]]:
    """Punctuation that stands alone goes with the word before it, or at the start of a line with the next."""
    text = f"\n{alignment.text}"
    gaps = []  # Before each word, and after the last.
    end = 0
    for word in alignment.words:
        start = text.index(word.word, end)
        gaps.append(text[end:start])
        end = start + len(word.word)
    gaps.append(text[end:])

    typed = []
    for word, before, after in zip(alignment.words, gaps, gaps[1:], strict=False):
        _, line_break, leading = before.rpartition("\n")
        shown = " ".join((leading * bool(line_break) + word.word + after.partition("\n")[0]).split())
        typed.append((shown if before else Unspaced(shown), word, bool(line_break)))
    return typed


def _ends_sentence(word: str, following: str) -> bool:
    return bool(_SENTENCE_END.search(word)) and not (_ABBREVIATION.fullmatch(word) or following[0].islower())


def _timed(passage: list[tuple[str, AlignedWord]]) -> list[Word]:
    """Unspoken words at its start, such as a speaker's name, wait for the first spoken one."""
    begin = next((word.start for _, word in passage if word.spoken), None)
    if begin is None:
        return []
    return [
        Word(word=shown, start=max(word.start, begin), end=max(word.end, begin), confidence=word.confidence)
        for shown, word in passage
    ]
