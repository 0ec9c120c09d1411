"""The bare words that a written one may stand for, so that two ways to write the same speech can be matched."""

import functools
import re

from torchdecode.base.script import decoded, fold, without_punctuation
from torchdecode.language.written.readings import cardinals_in, readings

Saying = tuple[str, ...]

_DASHES = re.compile(r"[-\u2010-\u2015/]+")


def bare(word: str) -> str:
    """Return it without its letter case and the punctuation around it, and with spaces for its dashes."""
    return _DASHES.sub(" ", fold(without_punctuation(decoded(word))).replace("\u2019", "'"))


@functools.lru_cache(1 << 14)
def sayings(word: str, language: str | None = None) -> tuple[Saying, ...]:
    """The first is the word as it is written. Numbers are also read out: in English, and plain ones in `language`."""
    written = bare(word)
    foreign = cardinals_in(written, language) if language and written.isdecimal() else []
    return tuple(dict.fromkeys(tuple(bare(form).split()) for form in (written, *readings(word), *foreign)))
