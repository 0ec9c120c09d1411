"""Word error rates."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import kaldialign

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, warn
from torchdecode.base.script import fold_for, is_punctuation
from torchdecode.results.files.transcripts import read_texts

_LOOSE_APOSTROPHE = re.compile(r"\B'|'\B")


@dataclass(frozen=True, kw_only=True)
class WordErrors:
    recordings: int
    words: int  # In the reference.
    substitutions: int
    deletions: int
    insertions: int

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """In per cent."""
        return 100 * self.errors / self.words


def word_errors(
    reference: PathLike | Mapping[str, str],
    hypothesis: PathLike | Mapping[str, str],
    *,
    normalise: bool = False,
    characters: bool = False,
) -> WordErrors:
    """Compare texts by recording id, ignoring letter case. Each side is a mapping, or a text or JSON Lines file.

    normalise: ignore punctuation too. It parts words as a space does, except for an apostrophe inside one.
    characters: count those in place of words, and ignore white space.

    A recording without a hypothesis counts as all deleted, and one without a reference is left out. Both get a warning.
    """
    references, reference_name = _load(reference, "the reference")
    hypotheses, hypothesis_name = _load(hypothesis, "the hypothesis")
    fold = _common_fold("".join(references.values()), "".join(hypotheses.values()))

    def units(text: str) -> list[str]:
        words = (_without_marks(fold(text)) if normalise else fold(text)).split()
        return list("".join(words)) if characters else words

    if not any(map(units, references.values())):
        raise ArgumentError(f"{reference_name} holds no words")
    if references.keys().isdisjoint(hypotheses):
        raise ArgumentError(f"{reference_name} and {hypothesis_name} have no recording id in common")
    _warn_of_missing(references, hypotheses, f"{hypothesis_name} lacks", "counted as deleted")
    _warn_of_missing(hypotheses, references, f"{reference_name} lacks", "left out")
    totals: Counter[str] = Counter()
    for name, text in references.items():
        said, heard = units(text), units(hypotheses.get(name, ""))
        edits = kaldialign.edit_distance(said, heard) if said else {"sub": 0, "del": 0, "ins": len(heard)}
        totals.update(words=len(said), substitutions=edits["sub"], deletions=edits["del"], insertions=edits["ins"])
    return WordErrors(recordings=len(references), **totals)


def _common_fold(*sides: str) -> Callable[[str], str]:
    """Capitals write a sharp s as SS, so against a side of capitals it counts as that."""
    fold = fold_for("".join(sides))
    return (lambda text: fold(text).casefold()) if any(map(str.isupper, sides)) else fold


def _without_marks(text: str) -> str:
    text = _LOOSE_APOSTROPHE.sub(" ", text.replace("\u2019", "'"))
    return "".join(" " if is_punctuation(character) and character != "'" else character for character in text)


def _load(source: PathLike | Mapping[str, str], role: str) -> tuple[Mapping[str, str], str]:
    """Return the texts, and what to call them in a message."""
    return (source, role) if isinstance(source, Mapping) else (read_texts(Path(source)), str(source))


def _warn_of_missing(wanted: Mapping[str, str], present: Mapping[str, str], who: str, consequence: str) -> None:
    if missing := [name for name in wanted if name not in present]:
        message = (
            f"{who} {len(missing)} of {len(wanted)} recordings, which are {consequence}; the first is {missing[0]}"
        )
        warn(message)
