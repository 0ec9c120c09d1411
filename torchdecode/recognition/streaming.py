"""Decoding while the audio or the scores still arrive."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.live import Floats, Scorer
from torchdecode.base.errors import ArgumentError
from torchdecode.results.joining import Joiner
from torchdecode.results.records import Transcript, Update
from torchdecode.search import grammar_match
from torchdecode.search.core.result import Partial, Request
from torchdecode.search.engines import Searchers

_QUIET_SHORTFALL = 3.0  # Of silence and noises against the best state, in a block's mean frame.
# In seconds.
_LONG, _PAUSE_WHEN_LONG, _LONGEST = 30.0, 0.15, 60.0  # Of an utterance, so that memory is bounded.
_EMPTY = 1.5  # A stretch without words is dropped after this long.
_RETRY = 0.64  # While the scorer has not settled, the utterance is searched again this often.


class Stream:
    """Make one with `Recognizer.stream` or `Decoder.stream`. It is for one thread, but many can share a model."""

    def __init__(
        self,
        searchers: Searchers,
        scorer: Scorer,
        prepare: Callable[[Any], Floats],
        request: Request,
        pause: float,
        stride: int | None = None,
    ) -> None:
        """prepare: checks a user's piece for the scorer. Given None, it returns what it has held back."""
        if not (isinstance(pause, float | Real) and pause > 0):
            raise ArgumentError(f"pause must be a positive number of seconds, or inf, got {pause!r}")
        if searchers.options.search != "beam":
            raise ArgumentError(f"only the beam search can stream, and this is the {searchers.options.search} search")
        self._searchers, self._scorer, self._prepare = searchers, scorer, prepare
        self._request, self._pause, self._stride = request, pause, stride
        self._space, self._search = searchers.space, searchers.begin_stream()
        self._start, self._partial, self._is_finished = 0, Partial(), False  # The utterance's first frame.
        self._begin()

    @torch.inference_mode()
    def feed(self, piece: Any) -> Update:
        """Take more samples (sample,), or scores (frame, column)."""
        self._refuse_if_finished()
        if piece is None:
            raise ArgumentError("a piece cannot be None; call finish at the end")
        ended = [one for block in self._scorer.take(self._prepare(piece)) for one in self._advance(block)]
        words, stable = self._partial.words, 0 if self._is_provisional or self._space.grammar else self._partial.stable
        return Update(stable=" ".join(words[:stable]), guess=" ".join(words[stable:]), ended=tuple(ended))

    @torch.inference_mode()
    def finish(self) -> Update:
        """End the input, and with it the last utterance."""
        self._refuse_if_finished()
        ended = [one for block in self._scorer.take(self._prepare(None)) for one in self._advance(block)]
        for block in self._scorer.take(None):
            self._step(block)
        if self._is_provisional:
            self._search_again()
        ended += self._end_utterance(self._frames, had_words=bool(self._search.peek().words))
        self._is_finished = True
        self._searchers.release(self._search)
        return Update(stable="", guess="", ended=tuple(ended))

    def _refuse_if_finished(self) -> None:
        if self._is_finished:
            raise ArgumentError("this stream is finished; make another")

    def _begin(self) -> None:
        self._search.begin(self._stride)
        self._frames = self._quiet_frames = self._searched_again_at = 0
        self._best_scores, self._is_provisional = list[Floats](), not self._scorer.is_settled

    def _step(self, scores: Floats) -> None:
        self._search.step(scores)
        self._frames += len(scores)
        if self._space.grammar:
            self._best_scores.append(grammar_match.best_scores(torch.from_numpy(scores), self._space).numpy())
        if isinstance(tokens := self._space.units, Tokens):
            for token in scores.argmax(axis=1).tolist():
                self._quiet_frames = self._quiet_frames + 1 if token in (tokens.blank, tokens.separator) else 0
        elif self._space.grammar and len(scores):  # Its best path takes speech outside it for a pause.
            fillers = np.isin(tokens.state_phones, list(tokens.fillers))
            is_quiet = (scores.max(axis=1) - scores[:, fillers].max(axis=1)).mean() < _QUIET_SHORTFALL
            self._quiet_frames = self._quiet_frames + len(scores) if is_quiet else 0
        else:
            self._quiet_frames += len(scores)

    def _search_again(self) -> None:
        self._begin()
        for block in np.array_split(scores := self._scorer.again(), len(scores) // (self._stride or 1) + 1):
            self._step(block)
        self._searched_again_at = self._frames

    def _advance(self, scores: Floats) -> list[Transcript]:
        """Search a block, and return the utterance that it ends, if any."""
        self._step(scores)
        if self._is_provisional and self._seconds(self._frames - self._searched_again_at) >= _RETRY:
            self._search_again()
        self._partial = self._search.peek()
        if not self._is_over():
            return []
        if self._is_provisional:
            self._search_again()
        had_words, carried = bool(self._search.peek().words), self._search.take_back()
        frames = self._frames - len(carried)
        ended = self._end_utterance(frames, had_words=True) if had_words else []
        self._scorer.end_utterance(len(carried), had_words=had_words)
        self._start, self._partial = self._start + frames, Partial()
        self._begin()
        self._step(carried)
        return ended

    def _is_over(self) -> bool:
        if self._pause == math.inf:
            return False
        quiet = self._quiet_frames if self._space.is_ctc else min(self._quiet_frames, self._partial.pause_frames)
        length, pause = self._seconds(self._frames), self._seconds(quiet)
        needed = _EMPTY if not self._partial.words else _PAUSE_WHEN_LONG if length > _LONG else self._pause
        return pause >= needed or length > _LONGEST

    def _end_utterance(self, frames: int, *, had_words: bool) -> list[Transcript]:
        """Return its transcript, unless it held nothing. Speech outside a grammar counts as something."""
        found = self._search.end(self._request)
        if self._space.grammar:
            best = np.concatenate([np.empty(0, np.float32), *self._best_scores])
            found = grammar_match.judge(found, best, self._space, self._searchers.options.tolerance)
        if not (found.text or (had_words and not found.matched)):
            return []
        (joiner := Joiner(self._request.nbest)).add(found, self._seconds(self._start))
        return [dataclasses.replace(joiner.transcript(), duration=self._seconds(self._start + frames))]

    def _seconds(self, frames: int) -> float:
        return round(frames * self._request.frame_seconds, 6)
