"""The transducer's beam search as a `Search`. The recordings of a batch take each step together."""

import copy
import functools
import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import cast

import numpy as np
import torch

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.neural.parakeet.model import Encodings
from torchdecode.base.calibration import Calibration
from torchdecode.base.errors import ArgumentError
from torchdecode.language.hotwords import Hotword
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Effort, Transcript, Word
from torchdecode.results.sentence import Sentence
from torchdecode.search.core.result import Request
from torchdecode.search.core.search import Search, SearchState
from torchdecode.search.greedy.transducer import Hearing, hear_all
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.transducer.envelope import EnvelopeSearch, Rules
from torchdecode.search.transducer.grammar import GrammarWords
from torchdecode.search.transducer.hotwords import WithHotwords
from torchdecode.search.transducer.joints import Joints
from torchdecode.search.transducer.language import AnyWords, Language, NGramWords
from torchdecode.search.transducer.lattice import Lattice, WordEnd

_TOKENS = 8  # The best that come back for each hypothesis.
_GRAMMAR_TOKENS = 32  # Of those that its words have.


@dataclass(frozen=True, eq=False)
class _Details:
    lattice: Lattice
    calibration: Calibration
    others: tuple[Sentence, ...]
    matched: bool

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Details) and (self.words, self.others) == (other.words, other.others)

    def __hash__(self) -> int:
        return hash(self.words)

    @cached_property
    def words(self) -> tuple[Word, ...]:
        return self.lattice.words(self.calibration) if self.matched else ()

    @property
    def graph(self) -> WordGraph:
        return self.lattice.graph


class TransducerSearch:
    def __init__(self, space: SearchSpace, options: SearchOptions, engine: str) -> None:
        if engine != "auto":
            raise ArgumentError(f"a transducer's search has no choice of engine, got {engine!r}")
        if options.unknown_cost == math.inf and not space.grammar:
            raise ArgumentError("unknown_cost must be finite for a transducer; to allow fewer words, give a grammar")
        assert isinstance(space.units, Tokens)
        self.space = space
        self._options = options
        self._tokens = tokens = space.units
        self._language: Language = AnyWords()
        self._useless: list[int] = []
        if space.grammar:
            self._language = words = GrammarWords(space.lm, tokens.language)
            self._useless = words.useless_tokens(tokens)
        elif space.lm.has_words:
            self._language = NGramWords(space.lm, space.outside_lm, options.unknown_cost, tokens.language)

    def decode(self, batch: Encodings, request: Request) -> list[Transcript]:
        started = time.thread_time()
        hearings = hear_all(batch, self._tokens)
        searches = self._searched(batch, hearings)
        seconds = [len(own) / batch.model.sample_rate for own in batch.recordings]
        share = (time.thread_time() - started) / max(sum(seconds), request.frame_seconds)
        return [
            self._transcript(search, hearing.path.score, duration, share * duration, request)
            for search, hearing, duration in zip(searches, hearings, seconds, strict=True)
        ]

    def start(self, stride: int | None = None) -> SearchState:
        raise ArgumentError("a transducer's decoder takes no scores; stream the audio to its recognizer")

    def takes_batches(self, device: torch.device) -> bool:
        return False

    def with_hotwords(self, hotwords: Sequence[Hotword]) -> Search:
        for hotword in hotwords:
            self._check(hotword)
        search = copy.copy(self)
        search._language = WithHotwords(  # noqa: SLF001
            self._language, hotwords, self._options.lm_weight, self._tokens.language, rewrites=not self.space.grammar
        )
        return search

    def _check(self, hotword: Hotword) -> None:
        for word, phones in hotword.words():
            if phones:
                raise hotword.error("has phones, which a transducer does not take")
            if self.space.grammar and self.space.lm.find(word) is None:
                raise hotword.error(f"holds {word!r}, which the grammar lacks")
            if lacking := [letter for letter in word if letter.isalpha() and not self._tokens.spellings(letter)]:
                raise hotword.error(f"holds {lacking[0]!r}, which the tokens cannot spell")

    def _searched(self, batch: Encodings, hearings: list[Hearing]) -> list[EnvelopeSearch]:
        rules = self._rules(batch)
        transducer = batch.model.transducer
        count = _GRAMMAR_TOKENS if self.space.grammar else _TOKENS
        frames = [leg.frames for hearing in hearings for leg in hearing.legs] or [transducer.bans[:0]]
        joints = Joints(
            transducer, torch.cat(frames), count if rules.token_beam < math.inf else self._tokens.columns, self._useless
        )
        searches, first_rows = [], [0]
        for path, legs in hearings:
            restarts = list(itertools.accumulate(len(leg.places) for leg in legs[:-1]))
            places = np.concatenate([np.zeros(0, int), *(leg.places for leg in legs)]).tolist()
            searches.append(EnvelopeSearch(rules, places, restarts, path, joints.empty_prefix))
            first_rows.append(first_rows[-1] + len(places))

        active = list(zip(searches, first_rows, strict=False))
        while waiting := [(search, first, one) for search, first in active for one in search.shortest()]:
            rows_and_prefixes = zip(*((first + search.row, one.prefix) for search, first, one in waiting), strict=True)
            for (search, _, one), choices in zip(waiting, joints.choices(*rows_and_prefixes), strict=True):
                search.extend(one, choices)
        return searches

    def _rules(self, batch: Encodings) -> Rules:
        """The language's answers are remembered for one batch."""
        options, language = self._options, self._language
        remembering = SimpleNamespace(
            start=language.start,
            steps=functools.cache(language.steps),
            hope=functools.cache(language.hope),
            finish=language.finish,
        )
        return Rules(
            tokens=self._tokens,
            shape=batch.model.transducer.shape,
            language=cast(Language, remembering),
            lm_weight=options.lm_weight,
            word_bonus=options.word_bonus,
            refunds=self.space.lm.has_words and not self.space.grammar,
            beam=options.beam,
            token_beam=math.inf if options.tolerance == math.inf else options.token_beam,
            max_hypotheses=options.max_hypotheses,
        )

    def _transcript(
        self, search: EnvelopeSearch, greedy_score: float, duration: float, seconds: float, request: Request
    ) -> Transcript:
        options, grammar = self._options, self.space.grammar
        ends = search.sentences()
        totals = (ends or [WordEnd()])[0].totals
        shortfall = (greedy_score - totals.acoustic) / options.tolerance
        matched = not grammar or (bool(ends) and shortfall <= options.profile.no_match.once)
        lattice = Lattice(ends or [WordEnd()], request.frame_seconds, duration, options.lm_weight, options.graph_beam)
        others = tuple(itertools.islice(lattice.others(), request.nbest - 1 if matched else 0))
        text = " ".join(lattice.texts) if matched else ""
        frames = round(duration / request.frame_seconds)
        return Transcript(
            text=text,
            acoustic_score=totals.acoustic,
            lm_score=options.lm_weight * totals.lm,
            penalty_score=totals.penalty,
            complete=bool(ends),
            matched=matched,
            stats=Effort(
                frames=frames,
                search_seconds=seconds,
                states_per_frame=search.extended / max(frames, 1),
                capped_frames=search.capped_frames,
                paths_extended=search.extended,
            ),
            duration=duration,
            details=_Details(lattice, options.calibration, others, matched),
        )
