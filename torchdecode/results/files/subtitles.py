"""SRT, WebVTT and LRC, from recognised words or from an aligned script."""

import html
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from unicodedata import east_asian_width

from torchdecode.base.script import Unspaced, ends_sentence, join_words
from torchdecode.results.records import AlignedWord, Alignment, Transcript, Word
from torchdecode.results.turns import phrases, speaker

LINE_LENGTH = 42  # Characters. This and the longest cue are the usual limits of subtitling guidelines.
LONGEST_CUE = 7.0  # Seconds.

_LEAST_SHOWN, _READING_SPEED = 1.0, 17  # Seconds, and characters in each. A cue stays that long if there is room.
_BALANCE = 0.3  # Seconds of pause that a break in the middle is worth, against one at an edge.
_COMMA = 0.2  # Likewise, for a break after one.
_SRT_MARKUP = re.compile(r"(?<=[<{])(?=\S)|(?<=--)(?=>)")
_LRC_MARKUP = re.compile(r"(?<=[<\[])(?=\d)")
_WORD_JOINER = "\u2060"  # Where a format has no escapes, this invisible character breaks up what looks like markup.
_STYLE = re.compile(r"(</?[ibu]>)")  # The markup that SRT and WebVTT share.


class Cue(NamedTuple):
    start: float
    end: float
    text: str  # As it is shown, in lines.
    speaker: str = ""
    has_styles: bool = False  # Whether <i>, <b> and <u> in the text are markup.

    @property
    def plain_text(self) -> str:
        return _STYLE.sub("", self.text) if self.has_styles else self.text


def format_srt(cues: Iterable[Cue]) -> str:
    def block(number: int, cue: Cue) -> str:
        text = "".join(part if is_style else _SRT_MARKUP.sub(_WORD_JOINER, part) for part, is_style in _parts(cue))
        return f"{number}\n{clock(cue.start, ',')} --> {clock(cue.end, ',')}\n{_label(cue)}{text}\n"

    return "\n".join(itertools.starmap(block, enumerate(cues, 1)))


def format_vtt(cues: Iterable[Cue]) -> str:
    def block(cue: Cue) -> str:
        text = "".join(part if is_style else html.escape(part, quote=False) for part, is_style in _parts(cue))
        return f"{clock(cue.start)} --> {clock(cue.end)}\n{cue.speaker and f'<v {cue.speaker}>'}{text}\n"

    return "\n".join(["WEBVTT\n", *map(block, cues)])


def format_lrc(cues: Iterable[Cue]) -> str:
    def line(cue: Cue) -> str:
        text = cue.plain_text.replace("\n", " ")
        return f"{lrc_clock(cue.start)}{_label(cue)}{_LRC_MARKUP.sub(_WORD_JOINER, text)}"

    return "\n".join(map(line, cues))


def clock(seconds: float, point: str = ".") -> str:
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{point}{thousandths:03}"


def lrc_clock(seconds: float) -> str:
    whole, hundredths = divmod(round(100 * seconds), 100)
    return f"[{whole // 60:02}:{whole % 60:02}.{hundredths:02}]"


def cues_of(result: Transcript | Alignment) -> list[Cue]:
    passages = [result.words] if isinstance(result, Transcript) else _passages(result)
    groups = sorted((group for words in passages for group in _groups(words)), key=lambda group: group[0].start)
    cues = [Cue(one[0].start, one[-1].end, "\n".join(map(_text, _lines(one))), speaker(one[0])) for one in groups]
    return long_enough(cues, result.duration)


def long_enough(cues: Sequence[Cue], duration: float) -> list[Cue]:
    """Keep each on the screen until it can be read, as far as the next one and the recording's end allow."""

    def longer(cue: Cue, room: float) -> Cue:
        read = cue.start + max(_LEAST_SHOWN, _width(cue.plain_text) / _READING_SPEED)
        return cue._replace(end=max(cue.end, min(read, room)))

    return list(map(longer, cues, [*(cue.start for cue in cues[1:]), duration]))


def _parts(cue: Cue) -> Iterable[tuple[str, bool]]:
    """Return the stretches of its text, each with whether it is markup."""
    return zip(_STYLE.split(cue.text), itertools.cycle([False, True])) if cue.has_styles else [(cue.text, False)]


def _label(cue: Cue) -> str:
    return cue.speaker and f"{cue.speaker}: "


def _groups(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Break each phrase that is too long for a cue at its commas and longest gaps."""
    waiting = phrases(words)[::-1]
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
    return _width(_text(words))


def _width(text: str) -> int:
    """A wide character, as in Chinese, counts twice."""
    return len(text) if text.isascii() else len(text) + sum(east_asian_width(one) in "WF" for one in text)


def _text(words: Sequence[Word]) -> str:
    return join_words([word.word for word in words])


def _passages(alignment: Alignment) -> Iterator[list[Word]]:
    """A line or a sentence of which nothing was said is left out."""
    passage: list[tuple[str, AlignedWord]] = []
    for shown, word, starts_line in _as_typed(alignment):
        if passage and (starts_line or ends_sentence(passage[-1][0], shown)):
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


def _timed(passage: list[tuple[str, AlignedWord]]) -> list[Word]:
    """Unspoken words at its start, such as a speaker's name, wait for the first spoken one."""
    begin = next((word.start for _, word in passage if word.spoken), None)
    if begin is None:
        return []
    return [
        Word(word=shown, start=max(word.start, begin), end=max(word.end, begin), confidence=word.confidence)
        for shown, word in passage
    ]
