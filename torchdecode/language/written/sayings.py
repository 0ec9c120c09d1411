"""The bare words that a written one may stand for, so that two ways to write the same speech can be matched."""

import functools
import re
from collections.abc import Iterator, Sequence

from torchdecode.base.script import decoded, fold, is_punctuation, visible, without_punctuation
from torchdecode.language.written.numbers import cardinals_in
from torchdecode.language.written.readings import readings

Saying = tuple[str, ...]

_DASHES = re.compile(r"[-\u2010-\u2015/]+")
_LOOSE_APOSTROPHE = re.compile(r"\B'|'\B")


def bare(word: str) -> str:
    """Return it without its letter case and the punctuation around it, and with spaces for its dashes."""
    return _DASHES.sub(" ", fold(without_punctuation(visible(decoded(word)))).replace("\u2019", "'"))


@functools.lru_cache(1 << 16)
def unpunctuated(text: str) -> Saying:
    """Return its words. Punctuation parts them as a space does, except for an apostrophe inside one."""
    text = _LOOSE_APOSTROPHE.sub(" ", visible(text).replace("\u2019", "'"))
    return tuple("".join(" " if is_punctuation(mark) and mark != "'" else mark for mark in text).split())


@functools.lru_cache(1 << 14)
def sayings(word: str, language: str | None = None) -> tuple[Saying, ...]:
    """The first is the word as it is written. Numbers are also read out: in English, and plain ones in `language`."""
    written = bare(word)
    foreign = cardinals_in(written, language) if language and written.isdecimal() else []
    return tuple(dict.fromkeys(tuple(bare(form).split()) for form in (written, *readings(word), *foreign)))


def with_neighbours(words: Sequence[str]) -> Iterator[tuple[str, str, str]]:
    """Yield each word, the one before it and the one after it, as `readings` takes them."""
    return zip(words, ["", *words], [*words[1:], ""], strict=False)
