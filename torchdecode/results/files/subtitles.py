"""SRT and WebVTT, from recognised words or from an aligned script."""

import html
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from unicodedata import east_asian_width

from torchdecode.base.script import Unspaced, join_words
from torchdecode.results.records import AlignedWord, Alignment, Word

LINE_LENGTH = 42  # Characters. This and the longest cue are the usual limits of subtitling guidelines.
LONGEST_CUE = 7.0  # Seconds.
PAUSE = 0.5  # Seconds between words that always end a cue.

_LEAST_SHOWN, _READING_SPEED = 1.0, 17  # Seconds, and characters in each. A cue stays that long if there is room.
_BALANCE = 0.3  # Seconds of pause that a break in the middle is worth, against one at an edge.
_COMMA = 0.2  # Likewise, for a break after one.
_SRT_MARKUP = re.compile(r"(?<=[<{])(?=\S)|(?<=--)(?=>)")
_WORD_JOINER = "\u2060"
_SENTENCE_END = re.compile(r"[.?!\u2026\u3002\uff1f\uff01\u061f\u0964]\W*$")
_ABBREVIATION = re.compile(r"\W*(?:(?:Mrs?|Ms|Dr|Prof|St|Mt|Jr|Sr|vs|[A-HJ-Z])\.|(?:[A-Za-z]\.){2,})", re.IGNORECASE)


def format_srt(*passages: Sequence[Word]) -> str:
    """No cue spans two passages. SRT has no escapes, so an invisible character breaks up what looks like markup."""
    cues = _timed_cues(passages, ",", lambda line: _SRT_MARKUP.sub(_WORD_JOINER, line))
    return "\n".join(f"{number}\n{cue}" for number, cue in enumerate(cues, 1))


def format_vtt(*passages: Sequence[Word]) -> str:
    return "\n".join(["WEBVTT\n", *_timed_cues(passages, ".", lambda line: html.escape(line, quote=False))])


def _timed_cues(passages: Sequence[Sequence[Word]], point: str, escape: Callable[[str], str]) -> Iterator[str]:
    cues = [cue for words in passages for cue in _cues(words)]
    for cue, following in itertools.zip_longest(cues, cues[1:]):
        end = max(cue[-1].end, cue[0].start + max(_LEAST_SHOWN, _length(cue) / _READING_SPEED))
        end = min(end, following[0].start) if following else cue[-1].end
        lines = "".join(escape(_text(line)) + "\n" for line in _lines(cue))
        yield f"{_clock(cue[0].start, point)} --> {_clock(end, point)}\n{lines}"


def _cues(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Break at every pause and after every sentence, and then what is too long at its commas and longest gaps."""
    breaks = [
        place
        for place, (last, word) in enumerate(itertools.pairwise(words), 1)
        if word.start - last.end >= PAUSE or _ends_sentence(last.word, word.word)
    ]
    waiting = [words[first:end] for first, end in itertools.pairwise([0, *breaks, len(words)]) if first < end][::-1]
    while waiting:
        cue = waiting.pop()
        is_short = cue[-1].end - cue[0].start <= LONGEST_CUE and _length(cue) <= 2 * LINE_LENGTH + 1
        if len(cue) == 1 or (is_short and max(map(_length, _lines(cue))) <= LINE_LENGTH):
            yield cue
        else:
            place = _best_break(cue)
            waiting += [cue[place:], cue[:place]]


def _best_break(cue: Sequence[Word]) -> int:
    def worth(place: int) -> float:
        gap = cue[place].start - cue[place - 1].end
        off_centre = abs(2 * place / len(cue) - 1)
        return gap + _COMMA * cue[place - 1].word.endswith((",", ";", ":")) - _BALANCE * off_centre

    return max(reversed(range(1, len(cue))), key=worth)  # Among equals, the latest.


def _lines(cue: Sequence[Word]) -> tuple[Sequence[Word], ...]:
    if _length(cue) <= LINE_LENGTH or len(cue) == 1:
        return (cue,)
    return min(((cue[:place], cue[place:]) for place in range(1, len(cue))), key=lambda two: max(map(_length, two)))


def _length(words: Sequence[Word]) -> int:
    """A wide character, as in Chinese, counts twice."""
    text = _text(words)
    return len(text) if text.isascii() else len(text) + sum(east_asian_width(one) in "WF" for one in text)


def _text(words: Sequence[Word]) -> str:
    return join_words([word.word for word in words])


def _clock(seconds: float, point: str) -> str:
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{point}{thousandths:03}"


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
