"""Finds the words of a written sentence in a language model's vocabulary."""

from collections.abc import Callable, Iterator

from torchdecode.language.written.readings import readings
from torchdecode.language.written.sayings import bare, with_neighbours
from torchdecode.language.written.words import is_word, words_of


def as_known(sentence: str, knows: Callable[[str], bool]) -> Iterator[str]:
    """Yield its words. One that is not known gives way to its parts or to a reading, if those words all are."""
    for word, before, after in with_neighbours(sentence.split()):
        if knows(word):
            yield word
        elif is_word(word):
            forms = (form.split() for form in (" ".join(words_of(word)), *readings(word, before, after), bare(word)))
            yield from next((form for form in forms if form and all(map(knows, form))), [word])
