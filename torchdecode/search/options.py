"""The settings that all searches of sentences share, and those of the beam search.

A search with more of its own declares them in its own folder. Nothing here needs torch, so that `--help` is quick.
"""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from torchdecode.acoustic.hmm.profile import GMM_PROFILE
from torchdecode.acoustic.profile import Profile
from torchdecode.base.calibration import Calibration
from torchdecode.base.settings import (
    AT_LEAST_ONE,
    COUNT_OR_INF,
    MODERATE,
    MODERATE_OR_INF,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    WHOLE_OR_INF,
    Options,
    Setting,
)

ENGINES = ("auto", "compiled", "tensor", "reference")
FILTERS = ("phoneme_beam", "state_beam", "state_path_beam", "rank_step")  # Wu and Zheng's. They are off by default.


@dataclass(frozen=True, kw_only=True)
class SearchOptions(Options):
    """A search maximises, in natural logs,

        acoustic + lm_weight * ln P(words) + word_bonus * words - the costs of silences, noises and unknown words

    The beams and the limit prune. Raising one loses fewer paths and takes longer, and inf turns it off. The defaults
    suit Gaussian log likelihoods; presets change them.
    """

    SEARCH: ClassVar[str]  # Its name for users.

    profile: Profile = GMM_PROFILE
    preset: str = ""  # The name of the one that gave the defaults.
    with_hotwords: "SearchOptions | None" = None  # What takes their place then, if other defaults suit hotwords.
    with_alternatives: "SearchOptions | None" = None  # Likewise for N-best lists, if this search has none.

    lm_weight: Annotated[
        float, Setting("How much the LM counts against the acoustics.", MODERATE, NOT_NEGATIVE, flag=True)
    ] = 7.5
    word_bonus: Annotated[float, Setting("Added for each word; higher gives more words.", MODERATE, flag=True)] = -9.0
    unknown_cost: Annotated[
        float, Setting("Subtracted for spelling out a word; inf forbids it.", MODERATE_OR_INF, only="CTC", flag=True)
    ] = math.inf
    spelling_weight: Annotated[
        float,
        Setting("The share of a spelled word's LM score that its letters decide.", SHARE, only="CTC", flag=True),
    ] = 1.0
    max_temperature: Annotated[
        float,
        Setting("Unsure scores are divided by up to this.", AT_LEAST_ONE, MODERATE, only="CTC", flag=True),
    ] = 1.0
    silence_cost: Annotated[float, Setting("Subtracted for each silence.", MODERATE, only="HMM", flag=True)] = 5.0
    noise_cost: Annotated[float, Setting("Subtracted for each noise.", MODERATE, only="HMM", flag=True)] = 18.0

    beam: Annotated[
        float, Setting("How far behind the best a hypothesis may be. Wider is slower.", POSITIVE, flag=True)
    ] = 85.0
    word_beam: Annotated[
        float, Setting("How far behind it may be, and still begin another word.", POSITIVE, flag=True)
    ] = 55.0
    token_beam: Annotated[
        float, Setting("How far behind its frame's best a token may be.", POSITIVE, only="CTC", flag=True)
    ] = math.inf
    graph_beam: Annotated[
        float, Setting("How far behind the result a path of the word graph may be.", POSITIVE, flag=True)
    ] = 60.0
    max_hypotheses: Annotated[int | float, Setting("Kept in each frame; more is slower.", COUNT_OR_INF, flag=True)] = (
        600
    )
    tolerance: Annotated[
        float, Setting("Higher lets more speech match a grammar; inf lets all.", POSITIVE, flag=True)
    ] = 1.0

    lm_look_ahead: Annotated[
        Literal["none", "unigram", "full"], Setting("What the LM tells a hypothesis before its word is known.")
    ] = "full"
    acoustic_look_ahead: Annotated[bool, Setting("Rank hypotheses by how well their states can go on.", only="HMM")] = (
        True
    )
    dividing_state: Annotated[
        int | float, Setting("The state of a phone at which its LM look-ahead is paid.", WHOLE_OR_INF, only="HMM")
    ] = 0

    @property
    def sums_alignments(self) -> bool:
        return False

    @property
    def tracks_sentences(self) -> bool:
        """Whether hypotheses whose words differ are kept apart, even if the LM has forgotten how they do."""
        return False

    @property
    def spellings_per_node(self) -> int:
        """The most that a word graph keeps at one place, since the ways to spell a word out multiply."""
        return 8

    @property
    def penalties(self) -> tuple[float, ...]:
        """Return what each `Kind` of leaf adds to a path, apart from its probability."""
        return self.word_bonus, -self.silence_cost, -self.noise_cost, self.word_bonus - self.unknown_cost, 0.0

    @property
    def calibration(self) -> Calibration:
        """Return that of word confidences."""
        if not self.lm_weight:
            return self.profile.confidence_without_lm
        if self.preset == "pieces" and self.profile.pieces_confidence:
            return self.profile.pieces_confidence
        tempered = self.profile.tempered_confidence if self.max_temperature > 1 else None
        return tempered or self.profile.confidence

    def weigh(self, lm_score: float) -> float:
        """Apply the LM weight. What the LM rules out stays impossible, even at weight 0."""
        return self.lm_weight * lm_score if lm_score > -math.inf else lm_score


@dataclass(frozen=True, kw_only=True)
class BeamOptions(SearchOptions):
    SEARCH: ClassVar[str] = "beam"

    sum_alignments: Annotated[
        bool, Setting("Score a sentence by all its alignments, not by its best.", only="CTC", flag=True)
    ] = False
    keep_sentences: bool = False  # For torchaudio's N-best lists.

    phoneme_beam: Annotated[
        float, Setting("Start only the phones that fit the next frames within this.", POSITIVE, only="HMM")
    ] = math.inf
    state_beam: Annotated[
        float, Setting("A beam on a phone's mean score, among hypotheses as deep in theirs.", POSITIVE, only="HMM")
    ] = math.inf
    state_path_beam: Annotated[
        float, Setting("A beam on the whole path's score, among the same hypotheses.", POSITIVE, only="HMM")
    ] = math.inf
    rank_step: Annotated[
        float, Setting("Narrows the beam for each LM rank of a branch.", MODERATE, NOT_NEGATIVE, only="HMM")
    ] = 0.0

    @property
    def sums_alignments(self) -> bool:
        return self.sum_alignments

    @property
    def tracks_sentences(self) -> bool:
        return self.sum_alignments or self.keep_sentences

    @property
    def filters(self) -> list[str]:
        """Name those that are on."""
        return [name for name in FILTERS if getattr(self, name) != self.settings()[name].default]
