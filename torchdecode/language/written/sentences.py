"""From a text as it was written to its sentences as they are said, for a language model to learn from."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from torchdecode.base.script import ends_sentence, fold
from torchdecode.language.written.readings import parts_of
from torchdecode.language.written.sayings import unpunctuated, with_neighbours
from torchdecode.language.written.words import without_labels, words_of

SAMPLE_LINES = 1000  # The first ones, by which a text is judged.

_PUNCTUATED = re.compile(r"[^\W\d_]{2}[,.?!;:][\"'\u2019\u201d)]*(?:\s|$)")
_LEAST_PUNCTUATED = 0.02  # Of the words of prose.
_WRAPPED_WIDTHS = range(50, 121)  # The longest line of a text that was wrapped to fit a page.

Line = tuple[int, str]  # With its number.


def looks_like_prose(lines: Sequence[Line]) -> bool:
    text = " ".join(line for _, line in lines)
    return len(_PUNCTUATED.findall(text)) > _LEAST_PUNCTUATED * len(text.split())


def spoken_sentences(lines: Iterable[Line]) -> Iterator[str]:
    """They are in lower case, without punctuation and labels, and with the usual readings of numbers and signs."""
    for paragraph in _paragraphs(iter(lines)):
        sentence: list[str] = []
        for word, before, after in with_neighbours(words_of(without_labels(paragraph))):
            parts = parts_of(word, before, after)
            sentence += _said(" ".join(part[0] for part in parts) if parts else word)
            if not after or ends_sentence(word, after):
                yield " ".join(sentence)
                sentence = []


@functools.lru_cache(1 << 16)
def _said(text: str) -> list[str]:
    """Symbols that have no reading, such as arrows, are left out."""
    return [word for word in unpunctuated(fold(text)) if any(map(str.isalnum, word))]


def _paragraphs(lines: Iterator[Line]) -> Iterator[str]:
    """Each line is one, unless the text is wrapped. Then blank lines part them."""
    sample = list(itertools.islice(lines, SAMPLE_LINES))
    every_line = itertools.chain(sample, lines)
    if not _is_wrapped(sample):
        return (line for _, line in every_line)
    runs = itertools.groupby(enumerate(every_line), lambda item: item[1][0] - item[0])
    return (" ".join(line for _, (_, line) in run) for _, run in runs)


def _is_wrapped(sample: Sequence[Line]) -> bool:
    broken = sum(last[-1].isalpha() and line[0].islower() for (_, last), (_, line) in itertools.pairwise(sample))
    is_narrow = max((len(line) for _, line in sample), default=0) in _WRAPPED_WIDTHS
    return is_narrow and 4 * broken > len(sample) and looks_like_prose(sample)
