"""Cuts a text into what is counted. Where it may count as several things, the other side decides which."""

import bisect
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

from torchdecode.base.script import visible
from torchdecode.language.written.sayings import Saying, unpunctuated, with_neighbours
from torchdecode.language.written.words import TAG, words_of
from torchdecode.scoring.edits import opcodes
from torchdecode.scoring.english import forms_of

Slot = tuple[Saying, ...]  # What one written word may count as, the usual form first.

_NIST_CHOICE = re.compile(r"(\{[^{}/]*/[^{}]*\}|(?<!\S)\([^()\s]+\)(?!\S))")  # { a / b / @ }, or an optional (uh).
_SENTENCE_MARKERS = re.compile(r"</?s>")
_COSTS = (100, 100, 101)  # Of an insertion, a deletion and a substitution. Among equals, the most right words win.
_CONTEXT = 8  # Words on each side of a slot, by which its form is chosen.


@dataclass(frozen=True, kw_only=True)
class Counting:
    fold: Callable[[str], str]
    normalise: bool
    english: bool
    characters: bool

    def slots(self, text: str, *, has_choices: bool = False) -> Iterator[Slot]:
        """has_choices: whether it is in one of NIST's formats, which mark them."""
        parts = _NIST_CHOICE.split(_SENTENCE_MARKERS.sub(" ", text)) if has_choices else [text]
        for part, is_choice in zip(parts, itertools.cycle([False, True])):
            if is_choice:
                texts = part[1:-1].replace("@", "").split("/") if part[0] == "{" else [part[1:-1], ""]
                yield tuple(tuple(unit for slot in self._slots(own) for unit in slot[0]) for own in texts)
            else:
                yield from self._slots(part)

    def _slots(self, text: str) -> Iterator[Slot]:
        text = visible(TAG.sub(" ", text) if self.normalise or self.english else text)
        if self.english:
            slots: Iterator[Slot] = itertools.starmap(forms_of, with_neighbours(words_of(text)))
        else:
            slots = ((unpunctuated(word) if self.normalise else (word,),) for word in self.fold(text).split())
        return (tuple(tuple("".join(form)) for form in slot) for slot in slots) if self.characters else slots


def chosen_forms(said: Sequence[Slot], heard: Sequence[Slot]) -> tuple[list[Saying], list[Saying]]:
    """Return a form of each slot, so that the two sides differ little. The reference gives way last."""
    heard_forms = _closest(heard, [slot[0] for slot in said])
    return _closest(said, heard_forms), heard_forms


def _closest(slots: Sequence[Slot], other_forms: Sequence[Saying]) -> list[Saying]:
    forms = [slot[0] for slot in slots]
    if all(len(slot) == 1 for slot in slots):
        return forms
    own, other = _joined(forms), _joined(other_forms)
    starts = list(itertools.accumulate(map(len, forms), initial=0))
    across = _places_across(own, other)
    for number, slot in enumerate(slots):
        if len(slot) > 1:
            first = max(bisect.bisect(starts, starts[number] - _CONTEXT) - 1, number - 4 * _CONTEXT, 0)
            end = min(bisect.bisect_left(starts, starts[number + 1] + _CONTEXT), number + 4 * _CONTEXT, len(slots))
            before, after = _joined(forms[first:number]), _joined(forms[number + 1 : end])
            theirs = other[across[starts[first]] if first else 0 : across[starts[end]]]
            distances = [Levenshtein.distance([*before, *form, *after], theirs, weights=_COSTS) for form in slot]
            forms[number] = slot[distances.index(min(distances))]
    return forms


def _places_across(own: Sequence[str], other: Sequence[str]) -> list[int]:
    """Return, for each word and for the end, where an alignment stands in the other side."""
    blocks = opcodes(own, other)
    places = (min(one.dest_start + step, one.dest_end) for one in blocks for step in range(one.src_end - one.src_start))
    return [*places, len(other)]


def _joined(forms: Sequence[Saying]) -> list[str]:
    return list(itertools.chain.from_iterable(forms))
