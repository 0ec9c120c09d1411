"""A transducer's scores as a matrix like CTC's, for alignment and spotting.

They are the joint's along the greedy path, with each token held for its duration. A frame has two rows, since CTC has
room for only one token in each, and needs a blank between two that are the same.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.neural.parakeet.model import SURE_BLANK, ParakeetTransducer
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.search.greedy.transducer import Hearing, hear_all

_ROWS_OF_A_FRAME = 2
_HELD_BLANK = math.log(0.3)  # While a token is held. So another one, which fits worse, need not be.


def with_frame_scores(model: AcousticModel) -> AcousticModel:
    if isinstance(model, ParakeetTransducer):
        return FrameScores(model)
    if model.profile.own_searches:
        raise ArgumentError("this needs a score for each frame, which this model does not give")
    return model


class FrameScores(AcousticModel):
    is_wide_band = False

    def __init__(self, model: ParakeetTransducer) -> None:
        super().__init__()
        self.model = model
        self.units, self.profile = model.units, model.profile
        self.sample_rate, self.hop = model.sample_rate, model.hop // _ROWS_OF_A_FRAME

    @torch.no_grad()
    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        hearings = hear_all(self.model.score_lazily(recordings), self.model.units)
        lengths = [-(-len(one) // self.hop) for one in recordings]
        return ScoreBatch(pad_sequence(list(map(self._matrix, hearings, lengths)), batch_first=True), lengths)

    def _matrix(self, hearing: Hearing, length: int) -> Tensor:
        blank = self.model.units.blank
        matrix = self.model.transducer.bans.new_full((length, self.units.columns), SURE_BLANK)
        matrix[:, blank] = 0
        if not hearing.legs:
            return matrix
        tokens = hearing.path.tokens
        places = np.concatenate([leg.places for leg in hearing.legs])
        frames = torch.cat([leg.frames for leg in hearing.legs])
        predictions = self._predictions([one.token for one in tokens])
        starts = np.maximum.accumulate([0, *(one.start for one in tokens)])[1:]

        # Between the tokens the blank is best, and the rest are as the joint has them.
        pauses, _ = self.model.transducer.joint(frames, predictions[self._sent(starts.searchsorted(places, "right"))])
        pauses[:, blank] = 0
        for offset in range(_ROWS_OF_A_FRAME):
            rows = _ROWS_OF_A_FRAME * places + offset
            matrix[self._sent(rows[rows < length])] = pauses[: np.count_nonzero(rows < length)]

        own_frames = frames[self._sent(places.searchsorted(starts).clip(max=len(places) - 1))]
        written, _ = self.model.transducer.joint(own_frames, predictions[:-1])
        firsts = _first_rows(starts.tolist(), [one.token for one in tokens], length)
        for number, (one, first, following) in enumerate(zip(tokens, firsts, [*firsts[1:], length], strict=False)):
            is_repeated = number + 1 < len(tokens) and tokens[number + 1].token == one.token
            end = min(_ROWS_OF_A_FRAME * one.end, following - is_repeated)
            matrix[first : max(end, first + 1)] = written[number]
            matrix[first + 1 : max(end, first + 1), blank] = written[number, one.token] + _HELD_BLANK
        return matrix

    def _sent(self, numbers: NDArray[np.intp]) -> Tensor:
        return torch.from_numpy(numbers).to(self.device)

    def _predictions(self, tokens: list[int]) -> Tensor:
        """Return (token + 1, feature): before each, and after the last."""
        transducer = self.model.transducer
        states = [transducer.begin(1)]
        for token in torch.tensor(tokens, dtype=torch.int64, device=self.device):
            states.append(transducer.predict(token[None], states[-1].memory))
        return torch.cat([state.outputs for state in states])


def _first_rows(frames: list[int], tokens: list[int], length: int) -> list[int]:
    """Tokens that crowd a frame push the next ones later, or at the end of the recording the last ones earlier."""
    spaces = np.cumsum([0, *(1 + (one == other) for one, other in itertools.pairwise(tokens))])[: len(tokens)]
    delays = np.maximum.accumulate(_ROWS_OF_A_FRAME * np.array(frames, int) - spaces)
    rows: list[int] = (spaces + delays.clip(max=length - 1 - spaces.max(initial=0))).clip(min=0).tolist()
    return rows
