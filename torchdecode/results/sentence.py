"""One word sequence with its scores."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Sentence:
    text: str
    acoustic_score: float  # Emissions and HMM transitions.
    lm_score: float  # Word and pronunciation probabilities, times the LM weight.
    penalty_score: float  # Word bonuses and hotword boosts, less the costs of silences, noises and unknown words.
    tags: tuple[str, ...] = ()  # Those that a JSGF grammar has along these words.
    slots: dict[str, str] = field(default_factory=dict, hash=False)  # The words that each of its rules covered.

    @property
    def score(self) -> float:
        return self.acoustic_score + self.lm_score + self.penalty_score


def joined_slots(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """A rule that was used several times has the words of all. One that covered none is left out."""
    slots: dict[str, str] = {}
    for name, text in pairs:
        if text:
            slots[name] = f"{slots.get(name, '')} {text}".lstrip()
    return slots
