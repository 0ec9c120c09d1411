"""What the greedy searches share, and the one for CTC."""

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.model import Frames
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.language.hotwords import Hotword
from torchdecode.results.records import Effort, Transcript
from torchdecode.search.core.result import Request
from torchdecode.search.core.search import Search, SearchState, cannot_stream
from torchdecode.search.greedy.words import Emitted, Path, transcript_of
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.space import SearchSpace


class GreedySearch(ABC):
    def __init__(self, space: SearchSpace, options: SearchOptions, engine: str) -> None:
        if engine != "auto":
            raise ArgumentError(f"the greedy search has no choice of engine, got {engine!r}")
        assert isinstance(space.units, Tokens) and options.profile.greedy_confidence
        self.space = space
        self._tokens = space.units
        self._calibration = options.profile.greedy_confidence

    @abstractmethod
    def paths(self, batch: Frames, frame_seconds: float) -> list[tuple[Path, float]]:
        """Return each recording's path and seconds."""

    def decode(self, batch: Frames, request: Request) -> list[Transcript]:
        if request.nbest > 1:
            raise ArgumentError("the greedy search finds one sentence, so nbest must be 1")
        started = time.thread_time()
        found = self.paths(batch, request.frame_seconds)
        share = (time.thread_time() - started) / max(sum(seconds for _, seconds in found), request.frame_seconds)
        transcripts = []
        for path, seconds in found:
            frames = round(seconds / request.frame_seconds)
            effort = Effort(frames=frames, search_seconds=share * seconds, states_per_frame=1.0, capped_frames=0)
            transcripts.append(
                transcript_of(path, self._tokens, self._calibration, request.frame_seconds, seconds, effort)
            )
        return transcripts

    def start(self, stride: int | None = None) -> SearchState:
        raise cannot_stream("greedy")

    def takes_batches(self, device: torch.device) -> bool:
        return False

    def with_hotwords(self, hotwords: Sequence[Hotword]) -> Search:
        raise ArgumentError("the greedy search takes no hotwords")


class GreedyCtcSearch(GreedySearch):
    def paths(self, batch: ScoreBatch, frame_seconds: float) -> list[tuple[Path, float]]:
        scores = self._tokens.normalised(batch.block(0, batch.frames)).max(dim=2)
        rows = zip(scores.values.cpu().numpy(), scores.indices.cpu().numpy(), batch.lengths, strict=True)
        return [(self._path(best[:length], tokens[:length]), length * frame_seconds) for best, tokens, length in rows]

    def _path(self, scores: Any, tokens: Any) -> Path:
        edges = np.flatnonzero(np.diff(tokens, prepend=-1, append=-1)).tolist()
        runs = [Emitted(int(tokens[a]), a, b, float(scores[a:b].max())) for a, b in itertools.pairwise(edges)]
        return Path([run for run in runs if run.token != self._tokens.blank], float(scores.sum()))
