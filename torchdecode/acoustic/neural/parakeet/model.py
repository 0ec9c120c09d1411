"""The Parakeet models as acoustic models: CTC gives a score matrix, and a transducer gives encodings."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.ctc.hugging_face import with_own_lm
from torchdecode.acoustic.ctc.token_files import read_tokens
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hub import fetch
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.neural.parakeet.alphabets import foreign_tokens, language_code, languages_of
from torchdecode.acoustic.neural.parakeet.attention import MOST_FRAMES
from torchdecode.acoustic.neural.parakeet.hearing import Heard, Hearing, dtype_for, memory_errors
from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.parakeet.profile import PARAKEET_CTC_PROFILE, TRANSDUCER_PROFILE
from torchdecode.acoustic.neural.parakeet.shape import CTC, Shape, read_shape
from torchdecode.acoustic.neural.parakeet.transducer import Transducer
from torchdecode.acoustic.neural.parakeet.weights import load_weights
from torchdecode.acoustic.neural.projection import projection
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.windows import Windowing
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError

Recordings = Sequence[NDArray[np.float32]]

SURE_BLANK = -30.0  # The log probability of every other token, in silence that was passed over.


def read_parakeet(name: PathLike, language: str | None, precision: str | None, device: torch.device) -> AcousticModel:
    shape = read_shape(name)
    dtype = dtype_for(precision, device)
    path = fetch(name, "tokenizer.json")
    names = read_tokens(path)[: shape.tokens]
    if not 0 <= shape.blank < shape.tokens:
        raise FileError(name, f"its blank is {shape.blank}, but it has {shape.tokens} tokens")
    names += [f"<unused {token}>" for token in range(len(names), shape.tokens)]
    tokens = replace(Tokens.of(names, shape.blank), language=language and language_code(language))
    foreign = [] if language is None else foreign_tokens(tokens, language)
    with memory_errors(name):
        model = (ParakeetCtc if shape.kind == CTC else ParakeetTransducer)(name, shape, dtype, tokens, foreign)
        return model.to(device)


class Parakeet(AcousticModel):
    """In float32 it is the model as published. Otherwise it also passes over silence, for speed."""

    units: Tokens
    bans: Tensor
    cpu_batch = 16
    hears_utterances_whole = True
    is_wide_band = False  # It loses little without that band.

    def __init__(self, name: PathLike, shape: Shape, dtype: torch.dtype, tokens: Tokens, foreign: list[int]) -> None:
        super().__init__()
        self.units = tokens
        self.sample_rate, self.hop = shape.features.sampling_rate, shape.hop
        weights = load_weights(name, shape, dtype)
        self.hearing = Hearing(weights, shape, dtype, passes_over_silence=dtype != torch.float32)
        self.output = projection(weights, "output")
        bans = torch.zeros(shape.tokens)
        bans[foreign] = -math.inf
        if shape.kind == CTC:
            self.profile = with_own_lm(PARAKEET_CTC_PROFILE, name)
            self.register_buffer("bans", bans)
        else:
            self.profile = TRANSDUCER_PROFILE
            self.transducer = Transducer(weights, shape, bans)

    @cached_property
    def languages(self) -> tuple[str, ...]:
        return languages_of(self.units)

    def in_language(self, language: str) -> Self:
        holder = self.transducer if hasattr(self, "transducer") else self
        shared = (self.hearing, self.output, self.profile, self.units, *holder.children(), *holder.buffers(False))
        model = copy.deepcopy(self, {id(one): one for one in shared if one is not holder.bans})
        model.units = replace(self.units, language=language_code(language))
        bans = (model if holder is self else model.transducer).bans.zero_()
        bans[foreign_tokens(self.units, language)] = -math.inf
        return model

    @torch.no_grad()
    def hear(self, recordings: Recordings) -> list[Heard]:
        """None may have more than MOST_FRAMES."""
        heard: list[Heard] = self.hearing([torch.from_numpy(one) for one in recordings], self._network)
        return heard

    def _network(self, spectra: Tensor, packing: Packing) -> tuple[Tensor, Packing]:
        hidden, packing = self.hearing.conformer(spectra, packing)
        return self.output(hidden).float(), packing


class ParakeetCtc(Parakeet):
    def score_lazily(self, recordings: Recordings) -> ScoreBatch:
        """Return log probabilities. A last frame that is not whole stays only if it has a token."""
        longest = (MOST_FRAMES - 1) * self.frame_seconds
        windowing = Windowing(whole=longest, step=0.6 * longest, context=0.1 * longest)
        windows = [windowing.cut(len(one), self.sample_rate, self.hop) for one in recordings]
        heard = self.hear([one[window.samples] for one, own in zip(recordings, windows, strict=True) for window in own])
        each = map(self._scores, heard)
        scores = []
        for own in windows:
            parts = [next(each) for _ in own]
            rest = parts[-1][own[-1].kept.stop :]
            ending = rest if len(rest) and rest[0].argmax() != self.units.blank else rest[:0]
            scores.append(torch.cat([*(part[window.kept] for part, window in zip(parts, own, strict=True)), ending]))
        return ScoreBatch(pad_sequence(scores, batch_first=True), [len(one) for one in scores])

    def _scores(self, heard: Heard) -> Tensor:
        scores = self.bans.new_full((len(heard.sounds.is_audible), len(self.bans)), SURE_BLANK)
        scores[:, self.units.blank] = 0
        if len(heard.places):
            scores[torch.from_numpy(heard.places).to(scores.device)] = (heard.frames + self.bans).log_softmax(dim=1)
        return scores


class Encodings(NamedTuple):
    """A transducer's frames for a batch. What one says depends on the tokens before it, so the search asks."""

    recordings: Recordings
    heard: list[Heard]
    model: "ParakeetTransducer"


class ParakeetTransducer(Parakeet):
    def score_lazily(self, recordings: Recordings) -> Encodings:
        return Encodings(recordings, self.hear(recordings), self)

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        raise ArgumentError("a transducer has no score matrix, since each frame's scores depend on the words before")
