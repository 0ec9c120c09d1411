"""The keywords that `**settings` takes, for editors and mypy. Written by scripts/write_keywords.py."""

from typing import Literal, TypedDict


class SharedSettings(TypedDict, total=False):
    lm_weight: float
    word_bonus: float
    beam: float
    word_beam: float
    graph_beam: float
    max_hypotheses: int | float
    tolerance: float
    lm_look_ahead: Literal["none", "unigram", "full"]
    envelope_width: float
    max_candidates: int | float
    boundary_frames: int | float
    word_envelope: float
    phone_envelope: float
    block_frames: int | float
    branch_ordering: bool
    merging: bool
    exact: bool


class HmmSettings(SharedSettings, total=False):
    silence_cost: float
    noise_cost: float
    acoustic_look_ahead: bool
    dividing_state: int | float
    phoneme_beam: float
    state_beam: float
    state_path_beam: float
    rank_step: float


class CtcSettings(SharedSettings, total=False):
    unknown_cost: float
    spelling_weight: float
    max_temperature: float
    token_beam: float
    sum_alignments: bool


class SearchSettings(HmmSettings, CtcSettings, total=False):
    pass


class SyllabicSettings(TypedDict, total=False):
    rough_score: Literal["arithmetic", "geometric", "minimum", "ratio"]
    short_list: int
    max_extensions: int
