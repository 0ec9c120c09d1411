"""torchaudio's `cuda_ctc_decoder`: a prefix beam search without an LM. Here the scores may be on any device."""

import math
import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecode.acoustic.score_batch import Lengths, ScoreBatch
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError
from torchdecode.base.files.text import read_lines
from torchdecode.compat.torchaudio.factory import prefix_decoder

_BLANK = 0  # torchaudio allows no other.


class CUCTCHypothesis(NamedTuple):
    tokens: list[int]
    words: list[str]  # The tokens' names.
    score: float  # Of all its alignments, over the frames that were not skipped.


class CUCTCDecoder:
    """Make one with `cuda_ctc_decoder`."""

    def __init__(self, vocab_list: Sequence[str], nbest: int, beam_size: int, blank_skip_threshold: float) -> None:
        for name, count in (("nbest", nbest), ("beam_size", beam_size)):
            if not (isinstance(count, Integral) and count >= 1):
                raise ArgumentError(f"{name} must be a positive whole number, got {count!r}")
        if not 0 < blank_skip_threshold <= 1:
            raise ArgumentError(f"blank_skip_threshold must be above 0 and at most 1, got {blank_skip_threshold!r}")
        self.vocab_list = list(vocab_list)
        self.nbest = nbest
        self.beam_size = beam_size
        self.blank_id = _BLANK
        self.blank_skip_threshold = math.log(blank_skip_threshold)
        self._decoder = prefix_decoder(len(self.vocab_list), _BLANK, beam_size, nbest)

    def __call__(self, log_prob: Tensor, encoder_out_lens: Lengths | None = None) -> list[list[CUCTCHypothesis]]:
        """Return each recording's best hypotheses, given log probabilities (batch, frame, token) and their lengths."""
        count = len(self.vocab_list)
        batch = ScoreBatch.checked(log_prob, encoder_out_lens, count, lambda _: f"there are {count} tokens")
        batch.refuse_probabilities()
        return [self._decode(own[:length]) for own, length in zip(batch.inputs, batch.lengths, strict=True)]

    def _decode(self, scores: Tensor) -> list[CUCTCHypothesis]:
        """A run of frames that are skipped becomes one certain blank, before anything leaves the device."""
        is_skipped = scores[:, _BLANK] > self.blank_skip_threshold
        is_kept = ~(is_skipped & torch.nn.functional.pad(is_skipped, (1, 0))[:-1])
        certain_blank = (torch.arange(scores.shape[1], device=scores.device) == _BLANK).log()
        thinned = scores[is_kept].float().where(~is_skipped[is_kept, None], certain_blank)
        (found,) = self._decoder(thinned[None])
        sequences = ((one.tokens.tolist(), one.score) for one in found)
        return [CUCTCHypothesis(own, [self.vocab_list[token] for token in own], score) for own, score in sequences]


def cuda_ctc_decoder(
    tokens: PathLike | Sequence[str], nbest: int = 1, beam_size: int = 10, blank_skip_threshold: float = 0.95
) -> CUCTCDecoder:
    """Make a decoder as torchaudio does. The first token is the blank; in a file, each line begins with one."""
    if isinstance(tokens, str | os.PathLike):
        tokens = [line.split()[0] for _, line in read_lines(Path(tokens))]
    return CUCTCDecoder(tokens, nbest, beam_size, blank_skip_threshold)
