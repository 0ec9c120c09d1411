"""One word sequence with its scores."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Sentence:
    text: str
    acoustic_score: float  # Emissions and HMM transitions.
    lm_score: float  # Word and pronunciation probabilities, times the LM weight.
    penalty_score: float  # Word bonuses and hotword boosts, less the costs of silences, noises and unknown words.
    tags: tuple[str, ...] = ()  # Those that a JSGF grammar has along these words.

    @property
    def score(self) -> float:
        return self.acoustic_score + self.lm_score + self.penalty_score
