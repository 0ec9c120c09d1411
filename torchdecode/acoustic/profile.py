"""What is fitted to the scale and the sharpness of one kind of scores. Each kind of model has its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchdecode.base.calibration import Calibration
from torchdecode.base.defaults import PIECE_SECONDS

Settings = Mapping[str, float]


class Use(NamedTuple):
    """What the scores are about to be searched with."""

    search: str
    has_lm: bool
    has_grammar: bool
    spells: bool  # Whether an out-of-vocabulary word can be spelled out.
    has_plain_letters: bool = False  # As in `SearchSpace`.
    has_word_pieces: bool = False
    has_hotwords: bool = False
    of_phones: bool = False  # Whether its words are phones.


class Preset(NamedTuple):
    name: str
    settings: Settings  # Where they differ from those that the options declare.


class Allowance(NamedTuple):
    """How far a path may fall short of the best columns, and still match a grammar."""

    for_each_frame: float
    once: float


class WordAllowance(NamedTuple):
    """How far one word may fall short, beyond what the other words of its sentence do."""

    usual: float  # What those are taken to fall short by in each frame, as long as they are few.
    for_each_frame: float
    once: float


class TextFit(NamedTuple):
    """How speech is told from a text that it does not say. A shortfall is the gap to a frame's best column."""

    filler_shortfall: float  # That of speech without a text, in each frame: between right and wrong words' own.
    detour_cost: float  # Of beginning to leave out speech or words.
    even_shortfall: float  # The mean at which a word is as likely wrong as right,
    confidence_slope: float  # and how fast its log odds fall with that.


class Spotting(NamedTuple):
    """A hit's log odds are `slope * (its gain over the filler - phone_cost * its phones or letters) + offset`."""

    filler_shortfall: float
    slope: float
    phone_cost: float
    offset: float
    allowance: float  # What a right word may fall short by, in each frame.
    even_loss: float  # Beyond that, in a phrase's worst stretch, at which a word of it is as likely wrong as right,
    loss_slope: float  # and how fast the log odds fall with that.


class OwnLm(NamedTuple):
    """An LM that comes with a model, and the weights that its maker chose."""

    path: Path
    settings: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    presets: Mapping[str, Callable[[Use], Settings]]  # By name. None depends on a user's own settings.
    default_preset: Callable[[Use, Mapping[str, Any]], Preset]  # For a user who names none, and gives these settings.
    usual_beam: float
    tuning_steps: Mapping[str, float]  # The first steps that `tune` takes along each setting.
    confidence: Calibration
    confidence_without_lm: Calibration
    no_match: Allowance
    wrong_word: WordAllowance | None = None  # If right words fall so far short that a wrong one could hide among them.
    garbage_shortfall: float  # That of a grammar's <GARBAGE>, in each frame: between right and wrong words' own.
    text_fit: TextFit
    spotting: Spotting
    bytes_per_second: float  # Of a GPU's memory, that the model takes for each recording of a batch.
    piece_seconds: tuple[float, float] = PIECE_SECONDS  # Into which a long recording is cut.
    hotword_weight: float = 5.0  # In natural logs, for each time that a phrase without a weight is said.
    greedy_confidence: Calibration | None = None
    tempered_confidence: Calibration | None = None
    pieces_confidence: Calibration | None = None  # For the preset of that name.
    isolated_confidence: Calibration | None = None  # For single words, whose scores are taken as they are.
    isolated_confidence_without_lm: Calibration | None = None
    isolated_defaults: Settings = field(default_factory=dict)
    own_searches: Mapping[str, str] = field(default_factory=dict)  # For frames that are no matrix; the default first.
    own_settings: tuple[str, ...] = ()  # If its own searches have only these.
    own_lm: Callable[[], OwnLm | None] | None = None  # Finds it, which may take a download.
