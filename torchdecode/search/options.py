"""The settings of a search."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Self

from torchdecode.base.errors import LARGEST_WEIGHT, ArgumentError

_SHARED = ("lm_weight", "word_bonus", "beam", "word_beam", "graph_beam", "max_hypotheses", "lm_look_ahead", "tolerance")
_HMM_ONLY = ("silence_cost", "noise_cost", "acoustic_look_ahead", "dividing_state")
_SECOND_PASS = ("boundary_frames", "word_envelope", "phone_envelope", "block_frames", "branch_ordering", "merging")
_FILTERS = {"phoneme_beam": math.inf, "state_beam": math.inf, "state_path_beam": math.inf, "rank_step": 0}  # When off.
_SEARCH_SETTINGS = {"beam": (), "envelope": ("envelope_width", "max_candidates"), "two-pass": _SECOND_PASS}
_LM_LOOK_AHEADS = ("none", "unigram", "full")
_LEAST_COUNTS = {"max_hypotheses": 1, "max_candidates": 1, "block_frames": 1, "boundary_frames": 0, "dividing_state": 0}


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """A search maximises, in natural logs,

        acoustic + lm_weight * ln P(words) + word_bonus * words - the costs of silences, noises and unknown words

    The beams and the limit prune. Raising one loses fewer paths and takes longer, and inf turns it off. These defaults
    are for HMMs.
    """

    MODELS: ClassVar[str] = "HMM"
    SETTINGS: ClassVar[tuple[str, ...]] = (*_SHARED, *_HMM_ONLY, *_FILTERS)  # What users can give.
    # A first pass must be wider than a search that has the whole LM and the fine scores.
    TWO_PASS: ClassVar[dict[str, float]] = {"beam": 110, "word_beam": 80, "graph_beam": 75, "max_hypotheses": 1500}
    # A grammar has few hypotheses, and none to spare.
    GRAMMAR: ClassVar[dict[str, float]] = {"beam": 130, "word_beam": 100, "max_hypotheses": 1500}

    lm_weight: float = 7.5
    word_bonus: float = -9.0  # Higher gives more and shorter words.
    silence_cost: float = 5.0
    noise_cost: float = 18.0
    unknown_cost: float = math.inf  # For spelling out a word.
    beam: float = 85.0  # How far behind the best a hypothesis may be.
    word_beam: float = 55.0  # How far behind the best it may be, and still begin another word.
    graph_beam: float = 60.0  # How far behind the result a path may be, and stay in the word graph.
    token_beam: float = math.inf  # How far behind its frame's best a token may be.
    max_hypotheses: float = 600  # In each frame.
    tolerance: float = 1.0  # How badly a grammar's sentence may fit the speech, and still be a match.
    sum_alignments: bool = False  # Score a sentence by all its paths, not by its best.
    keep_sentences: bool = False  # Keep apart hypotheses whose words differ, even if the LM has forgotten how.

    lm_look_ahead: str = "full"
    acoustic_look_ahead: bool = True  # Rank hypotheses by how well their states can go on.
    dividing_state: float = 0  # The state of a phone at which its LM look-ahead is paid.
    phoneme_beam: float = math.inf  # How far behind the best a phone may fit the frames ahead, and be started.
    state_beam: float = math.inf  # How far behind the best at its depth a phone so far may be, for each frame,
    state_path_beam: float = math.inf  # and its whole path.
    rank_step: float = 0.0  # How much of the beam a hypothesis loses for each LM rank of the son that it extends to.

    search: str = "beam"
    boundary_frames: float = 4  # How far the second pass may move a word boundary, either way.
    word_envelope: float = 45.0  # How far behind the best in its frame a word may end,
    phone_envelope: float = 160.0  # and a phone.
    block_frames: float = 20  # Every path is searched this far before any goes further.
    branch_ordering: bool = True
    merging: bool = True

    envelope_width: float = 40.0  # How far below the envelope a path may end, and be alive.
    max_candidates: float = 100  # Words that the fast match passes on, for each path.

    @classmethod
    def of(cls, settings: Mapping[str, Any], **defaults: Any) -> Self:
        """Take a user's settings, and refuse any that would have no effect."""
        if (search := settings.get("search", cls.search)) not in list(_SEARCH_SETTINGS):
            raise ArgumentError(f"search must be one of {', '.join(_SEARCH_SETTINGS)}, got {search!r}")
        allowed = (*cls.SETTINGS, *_SEARCH_SETTINGS[search])
        for name in settings:
            for other, own in _SEARCH_SETTINGS.items():
                if name in own and name not in allowed:
                    raise ArgumentError(f"{name} is a setting of the {other} search, but the search is {search}")
            if name not in ("search", *allowed):
                raise ArgumentError(f"{name} is not a setting for {cls.MODELS} models: {', '.join(allowed)} are")
        values: dict[str, Any] = {**(cls.TWO_PASS if search == "two-pass" else {}), **defaults, **settings}
        return cls(**values)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            kind, expected = (bool, "True or False") if field.type is bool else (Real, "a number")
            self._require(field.name, field.type is str or isinstance(getattr(self, field.name), kind), expected)
        for name in ("lm_weight", "word_bonus", "silence_cost", "noise_cost", "unknown_cost"):
            value = 0 if name == "unknown_cost" and self.unknown_cost == math.inf else getattr(self, name)
            self._require(name, abs(value) <= LARGEST_WEIGHT, f"at most {LARGEST_WEIGHT:.0f} in size")
        self._require("lm_weight", self.lm_weight >= 0, "at least 0")
        self._require("rank_step", 0 <= self.rank_step <= LARGEST_WEIGHT, f"from 0 to {LARGEST_WEIGHT:.0f}")
        self._require("lm_look_ahead", self.lm_look_ahead in _LM_LOOK_AHEADS, "one of " + ", ".join(_LM_LOOK_AHEADS))
        for name in (field.name for field in dataclasses.fields(self)):
            if name.endswith(("beam", "_envelope", "_width", "tolerance")):
                self._require(name, getattr(self, name) > 0, "positive")
        for name, least in _LEAST_COUNTS.items():
            count = getattr(self, name)
            whole = isinstance(count, Integral) or count == math.inf or float(count).is_integer()
            self._require(name, whole and count >= least, f"a {'positive ' * least}whole number, or inf")
        for name in self.filters:
            self._require(name, self.search != "envelope", "off in the envelope search")
        self._require("sum_alignments", self.search == "beam" or not self.sum_alignments, "False in this search")

    def _require(self, name: str, condition: bool, expected: str) -> None:
        if not condition:
            raise ArgumentError(f"{name} must be {expected}, got {getattr(self, name)!r}")

    @property
    def filters(self) -> list[str]:
        """Name those that are on."""
        return [name for name, off in _FILTERS.items() if getattr(self, name) != off]

    @property
    def tracks_sentences(self) -> bool:
        return self.sum_alignments or self.keep_sentences

    @property
    def penalties(self) -> tuple[float, ...]:
        """Return what each `Kind` of leaf adds to a path, apart from its probability."""
        return self.word_bonus, -self.silence_cost, -self.noise_cost, self.word_bonus - self.unknown_cost, 0.0

    def weigh(self, lm_score: float) -> float:
        """Apply the LM weight. What the LM rules out stays impossible, even at weight 0."""
        return self.lm_weight * lm_score if lm_score > -math.inf else lm_score


@dataclass(frozen=True, kw_only=True)
class CtcOptions(SearchOptions):
    MODELS = "CTC"
    SETTINGS = (*_SHARED, "unknown_cost", "token_beam", "sum_alignments")
    TWO_PASS: ClassVar[dict[str, float]] = {}

    lm_weight: float = 0.4
    word_bonus: float = 1.0
    unknown_cost: float = 1.0
    beam: float = 7.8  # See `suited`.
    word_beam: float = 7.8
    graph_beam: float = 10.0
    token_beam: float = 5.0
    max_hypotheses: float = 64
    boundary_frames: float = 2
    word_envelope: float = 15.0
    phone_envelope: float = 20.0
    envelope_width: float = 6.0

    @classmethod
    def suited(cls, settings: Mapping[str, Any], *, has_lm: bool, spells: bool) -> Self:
        """Take a user's settings, with the defaults that suit them and the rest of the decoder."""
        if not spells and settings.get("unknown_cost", math.inf) != math.inf:
            raise ArgumentError("unknown_cost is for spelling words out, but this lexicon's tokens are not letters")
        defaults: dict[str, float] = {} if has_lm else {"lm_weight": 0.0, "word_bonus": 0.0}
        given = cls.of(settings, **defaults | ({} if spells else {"unknown_cost": math.inf}))
        if given.sum_alignments:  # Sentences are then kept apart, and their variants would crowd out all else.
            defaults["max_hypotheses"] = 8 * cls.max_hypotheses
        if given.unknown_cost == math.inf:  # A word must then be forced into the lexicon, against the scores.
            defaults |= {"unknown_cost": math.inf, "token_beam": 16.0}
            beam = 16 + 8 * given.lm_weight
        else:  # Spelling a word out must stay in the race until the known words that begin alike have dropped out.
            beam = 3 + 12 * max(given.lm_weight, cls.lm_weight) + max(given.unknown_cost - given.word_bonus, 0)
        return cls.of(settings, **defaults, beam=beam, word_beam=settings.get("beam", beam))
