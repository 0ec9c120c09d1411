"""Groups timed words as a reader follows them: into the turns of a call's channels, and into paragraphs."""

import itertools
from collections.abc import Iterator, Sequence

from torchdecode.base.script import ends_sentence
from torchdecode.results.records import Word

PAUSE = 0.5  # Seconds between words that end a phrase.

_LONG_PAUSE = 1.5  # Seconds that end a paragraph.
_AMPLE_WORDS = 100  # After these, so does the end of a sentence, or a phrase's if there are no sentences.


def in_turns(channels: Sequence[Sequence[Word]]) -> list[Word]:
    """Order whole phrases by their starts, so that a word that the other side throws in breaks no sentence."""
    return [word for phrase in sorted(itertools.chain(*map(phrases, channels)), key=_start) for word in phrase]


def phrases(words: Sequence[Word]) -> list[Sequence[Word]]:
    """Break at every pause and turn, and after every sentence."""
    breaks = [
        place
        for place, (last, word) in enumerate(itertools.pairwise(words), 1)
        if _is_parted(last, word, PAUSE) or ends_sentence(last.word, word.word)
    ]
    return [words[first:end] for first, end in itertools.pairwise([0, *breaks, len(words)]) if first < end]


def paragraphs(words: Sequence[Word]) -> Iterator[list[Word]]:
    is_punctuated = any(ends_sentence(word.word, "") for word in words)
    paragraph: list[Word] = []
    for phrase in phrases(words):
        is_full = len(paragraph) >= _AMPLE_WORDS and (ends_sentence(paragraph[-1].word, "") or not is_punctuated)
        if paragraph and (is_full or _is_parted(paragraph[-1], phrase[0], _LONG_PAUSE)):
            yield paragraph
            paragraph = []
        paragraph += phrase
    if paragraph:
        yield paragraph


def speaker(word: Word) -> str:
    """Return what to call its channel, if the channels were heard apart."""
    return "" if word.channel is None else f"Channel {word.channel}"


def _start(phrase: Sequence[Word]) -> float:
    return phrase[0].start


def _is_parted(last: Word, word: Word, pause: float) -> bool:
    return word.channel != last.channel or word.start - last.end >= pause
