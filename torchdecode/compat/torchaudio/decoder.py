"""The decoder that `ctc_decoder` returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import Lengths, ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.buffers import Pool
from torchdecode.base.kernels.jit import kernel
from torchdecode.compat.torchaudio.files import Dictionary
from torchdecode.compat.torchaudio.networks import Alphabet
from torchdecode.search.beam.search import cpu_engine
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.core.reader import ResultReader
from torchdecode.search.core.traceback import TOTAL
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.network import NO_LEAF, NO_WORD
from torchdecode.search.space.space import SearchSpace


class CTCHypothesis(NamedTuple):
    """As in torchaudio, a silence token stands before the first frame and after the last."""

    tokens: Tensor  # int64 (token,)
    words: list[str]  # Empty without a lexicon.
    score: float
    timesteps: Tensor  # int32 (token,): the frame where each begins, counting from 1.


@dataclass(frozen=True, kw_only=True)
class Task:
    space: SearchSpace
    options: BeamOptions
    engine: str
    alphabet: Alphabet
    leaf_tokens: NDArray[np.int64]
    has_lexicon: bool
    tokens_per_frame: int
    silence_score: float
    nbest: int


class CTCDecoder:
    """Make one with `ctc_decoder`. Threads can share calls to it, but not one run of `decode_step`s."""

    def __init__(self, task: Task, tokens: Dictionary, words: Dictionary | None, remake: Callable[[], Any]) -> None:
        self.tokens_dict = tokens
        self.word_dict = words
        self.blank = task.alphabet.blank
        self.nbest = task.nbest
        self._task = task
        self._remake = remake
        self._searches = Pool(partial(_Search, task))
        self._online: _Search | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return self._remake, ()

    def __call__(self, emissions: Tensor, lengths: Lengths | None = None) -> list[list[CTCHypothesis]]:
        """Return each recording's best hypotheses, given (batch, frame, token) log probabilities or logits."""
        batch = self._checked(emissions, lengths)
        results = []
        with self._searches.borrowed() as search:
            for scores, length in zip(batch.block(0, batch.frames).cpu().numpy(), batch.lengths, strict=True):
                search.begin()
                search.step(scores[:length])
                search.ended = True
                results.append(search.hypotheses())
        return results

    def decode_begin(self) -> None:
        self._online = self._online or self._searches.take()
        self._online.begin()

    def decode_step(self, emissions: Tensor) -> None:
        """Take more (frame, token) scores."""
        if self._begun("decode_step").ended:
            raise ArgumentError("decode_step came after decode_end; call decode_begin first")
        if emissions.ndim != 2:
            raise ArgumentError(f"decode_step takes the shape (frame, token), got {tuple(emissions.shape)}")
        batch = self._checked(emissions[None], None)
        self._begun("decode_step").step(batch.block(0, batch.frames).cpu().numpy()[0])

    def decode_end(self) -> None:
        self._begun("decode_end").ended = True

    def get_final_hypothesis(self) -> list[CTCHypothesis]:
        """Return the best hypotheses. Before `decode_end`, they are the best so far."""
        return self._begun("get_final_hypothesis").hypotheses()

    def idxs_to_tokens(self, idxs: Iterable[Any]) -> list[str]:
        return [self.tokens_dict.get_entry(int(index)) for index in idxs]

    def _checked(self, emissions: Tensor, lengths: Lengths | None) -> ScoreBatch:
        count = self.tokens_dict.index_size()
        batch = ScoreBatch.checked(emissions, lengths, count, lambda _: f"there are {count} tokens")
        batch.refuse_probabilities()
        return batch

    def _begun(self, caller: str) -> "_Search":
        if self._online is None:
            raise ArgumentError(f"{caller} came before decode_begin")
        return self._online


class _Search:
    """One recording's. It takes the scores as they are, and skips no frame."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._engine = cpu_engine(task.space, task.options, task.engine)
        self._reader = ResultReader(task.space, self._engine.histories, task.options)

    def begin(self) -> None:
        self._alive = True
        self.ended = False
        self._engine.begin()

    def step(self, emissions: NDArray[np.float32]) -> None:
        task = self._task
        scores = emissions.copy()
        scores[:, task.alphabet.silence] += task.silence_score
        least = np.sort(emissions, axis=1)[:, -task.tokens_per_frame, None]
        likely = np.where(emissions >= least, scores, -np.inf)
        columns = np.ascontiguousarray(np.hstack([scores, likely]) if task.has_lexicon else likely)
        self._alive = self._alive and self._engine.advance(columns, columns)

    def hypotheses(self) -> list[CTCHypothesis]:
        frontier = self._engine.frontier()
        endings = self._reader.endings(frontier, at_last_frame=self.ended and self._alive, count=self._task.nbest)
        scores = {frontier.first + chosen: endings.scores.item(TOTAL, chosen) for chosen in endings.chosen}
        least = max(scores.values()) - self._task.options.beam
        kept = sorted((end for end in scores if scores[end] >= least), key=lambda end: -scores[end])
        return [self._describe(frontier.word_ends, end, scores[end]) for end in kept]

    def _describe(self, word_ends: NDArray[np.void], last: int, score: float) -> CTCHypothesis:
        places = np.empty(word_ends["frame"][last] + 1, np.int32)  # A frame ends one segment at most.
        path = word_ends.take(places[: _follow_back(word_ends, last, places)][::-1])
        task = self._task
        silence = self._task.alphabet.silence
        tokens = np.concatenate([[silence], task.leaf_tokens[path["leaf"][1:]], [silence]])
        starts = np.concatenate([[0], path["frame"] + 1]).astype(np.int32)
        shown = (tokens != task.alphabet.blank) & (np.diff(tokens, prepend=-1) != 0)
        shown[-1] &= self.ended
        ids = task.space.network.leaves["word"][path["leaf"][path["leaf"] != NO_LEAF]]
        words = [task.space.words[word] for word in ids[ids != NO_WORD].tolist()] if task.has_lexicon else []
        return CTCHypothesis(torch.from_numpy(tokens[shown]), words, score, torch.from_numpy(starts[shown]))


@kernel
def _follow_back(word_ends: NDArray[np.void], end: int, places: NDArray[np.int32]) -> int:
    count = 0
    while end != NO_WORD_END:
        places[count] = end
        end = word_ends[end]["previous"]
        count += 1
    return count
