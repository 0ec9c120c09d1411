"""From score matrices to words."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.token_files import by_column, read_tokens
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.live import GivenScores, Scorer
from torchdecode.acoustic.load import load_hmm
from torchdecode.acoustic.score_batch import Lengths, ScoreBatch
from torchdecode.base.defaults import DEFAULT, DEFAULT_BATCH_SIZE, DEFAULT_PAUSE, PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError, checked_count
from torchdecode.language.grammar.automaton import Grammar
from torchdecode.language.grammar.files import GrammarSource, read_grammar
from torchdecode.language.hotwords import Hotword, Hotwords, parse_hotwords
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.batching import Batcher
from torchdecode.recognition.streaming import Stream
from torchdecode.results.records import Transcript
from torchdecode.search.choice import options_for, searchers_for
from torchdecode.search.core.result import Request
from torchdecode.search.engines import Searchers
from torchdecode.search.grammar_match import search_and_judge
from torchdecode.search.options import CtcOptions, SearchOptions
from torchdecode.search.space.hotwords import add_hotwords
from torchdecode.search.space.load import load_ctc_space, load_grammar_space, load_hmm_space
from torchdecode.search.space.overlay import OverlayBuffer
from torchdecode.search.space.space import SearchSpace


class _Boosted(NamedTuple):
    """Searchers for some hotwords. One call at a time may use them, since other hotwords take over their overlay buffer."""

    hotwords: tuple[Hotword, ...]
    overlay_buffer: OverlayBuffer
    searchers: Searchers


class Decoder:
    """Finds the best words for acoustic scores. Make one with `Decoder.ctc` or `Decoder.hmm`.

    Threads can share it. It can be sent to another process, which must be able to read its lexicon and LM files.
    """

    def __init__(
        self, space: SearchSpace, options: SearchOptions, engine: str, frame_seconds: float, batch_size: int
    ) -> None:
        self._space, self._options, self._engine, self._frame_seconds = space, options, engine, frame_seconds
        self._batcher = Batcher(batch_size)
        self._plain = searchers_for(space, options, engine)
        self._idle_boosted: list[_Boosted] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._space, self._options, self._engine, self._frame_seconds, self._batcher.size)

    @classmethod
    def ctc(
        cls,
        tokens: PathLike | Iterable[str] | Mapping[str, int],
        *,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        lexicon: PathLike | None = None,
        blank: str | int | None = None,
        separator: str | int | None = None,
        frame_seconds: float = 0.02,
        search: str = "beam",
        engine: str = "auto",
        batch_size: int = DEFAULT_BATCH_SIZE,
        **settings: float,
    ) -> "Decoder":
        """Make a decoder for a CTC model's log probabilities or logits.

        tokens: the columns' characters, word pieces or phones: a list, a mapping to columns, or a file.
        lexicon: words and their tokens. Without one, the words of the LM or the grammar are spelled.
        blank, separator: a token or its column. They are found by their usual names; an unlisted blank comes last.
        frame_seconds: the model's frame shift, for word times.
        grammar, search, engine, batch_size: as for `hmm`.
        settings: lm_weight, word_bonus, unknown_cost, beam, word_beam, token_beam, graph_beam, max_hypotheses and
            sum_alignments.
        """
        CtcOptions.of(given := {**settings, "search": search})  # Before anything slow.
        if not (isinstance(frame_seconds, Real) and 0 < frame_seconds < math.inf):
            raise ArgumentError(f"frame_seconds must be a positive number, got {frame_seconds!r}")
        units = _find_tokens(tokens, blank, separator)
        path, language = None if lexicon is None else locate(lexicon, "lexicon"), _load_language(lm, grammar)
        if isinstance(language, Grammar):
            space = load_grammar_space(units, path, language, warn=True)
        else:
            space = load_ctc_space(units, path, language, warn=True)
        options = options_for(space, given)
        if options.unknown_cost == math.inf and language is None and lexicon is None:
            raise ArgumentError("unknown_cost=inf allows only known words, but there is neither an LM nor a lexicon")
        return cls(space, options, engine, frame_seconds, batch_size)

    @classmethod
    def hmm(
        cls,
        model: PathLike | GmmModel = DEFAULT,
        *,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        search: str = "beam",
        engine: str = "auto",
        batch_size: int = DEFAULT_BATCH_SIZE,
        **settings: float,
    ) -> "Decoder":
        """Make a decoder for scores over the tied states (senones) of a Sphinx model or a checkpoint.

        lexicon, lm: by default "en-us", but a checkpoint has its own lexicon.
        grammar: in place of the LM: a JSGF or FSG file, or phrases in a file or a list.
        search: "beam", "envelope" or "two-pass". The last two have more settings.
        engine: "compiled", "tensor", "reference", or "auto": tensor for scores on a GPU, and compiled otherwise.
        batch_size: the most recordings that the tensor engine searches at once.
        settings: lm_weight, word_bonus, silence_cost, noise_cost, beam, word_beam, graph_beam, max_hypotheses and
            the switches of the look-ahead.
        """
        SearchOptions.of(given := {**settings, "search": search})  # Before anything slow.
        model = model if isinstance(model, GmmModel) else load_hmm(model)
        path, language = model.find_lexicon(lexicon), _load_language(lm, grammar) or LanguageModel.load()
        if isinstance(language, Grammar):
            space = load_grammar_space(model.topology, path, language, warn=True)
        else:  # The default pair lacks one word, and its user can do nothing about it.
            all_default = (path, language._path) == (locate(DEFAULT, "lexicon"), locate(DEFAULT, "lm"))
            space = load_hmm_space(model.topology, path, language, warn=not all_default)
        return cls(space, options_for(space, given), engine, model.frame_seconds, batch_size)

    def decode(
        self,
        scores: Tensor | NDArray[Any],
        lengths: Lengths | None = None,
        *,
        hotwords: Hotwords | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Return one transcript for each recording.

        scores: floating-point natural logs (batch, frame, column) on any device; -inf is impossible. Left unchanged.
        lengths: each recording's frames, (batch,); by default all. Padding may hold anything.
        hotwords: words and phrases to favour: a list, a mapping to their weights, or a file.
        nbest: how many sentences each transcript lists, at most.
        """
        batch = self._checked(scores, lengths)
        return self._decode_in_batches(batch.select, batch.lengths, batch.device, parse_hotwords(hotwords), nbest)

    def stream(self, *, pause: float = DEFAULT_PAUSE, hotwords: Hotwords | None = None, nbest: int = 1) -> Stream:
        """Begin to decode scores (frame, column) that arrive in pieces. The search runs on the CPU.

        pause: the seconds without words that end an utterance. With inf there is just one, as from `decode`.
        """
        columns = self._space.columns

        def prepare(piece: Any) -> NDArray[Any]:
            if piece is not None and len(shape := np.shape(piece)) != 2:
                raise ArgumentError(f"a piece of scores must have the shape (frame, {columns}), got {tuple(shape)}")
            batch = self._checked((np.empty((0, columns)) if piece is None else piece)[None], None)
            return batch.inputs[0].float().cpu().numpy()

        return self._stream(GivenScores(columns, self._frame_seconds), prepare, pause, hotwords, nbest)

    def _stream(
        self,
        scorer: Scorer,
        prepare: Callable[[Any], NDArray[Any]],
        pause: float,
        hotwords: Hotwords | None,
        nbest: int,
        stride: int | None = None,
    ) -> Stream:
        searchers = self._boost(phrases).searchers if (phrases := parse_hotwords(hotwords)) else self._plain
        return Stream(searchers, scorer, prepare, Request(self._frame_seconds, checked_count(nbest)), pause, stride)

    def _checked(self, scores: Tensor | NDArray[Any], lengths: Lengths | None) -> ScoreBatch:
        units = self._space.units
        advise = units.advise_on_columns if isinstance(units, Tokens) else None
        batch = ScoreBatch.checked(scores, lengths, self._space.columns, advise)
        batch.refuse_probabilities()
        return batch

    def _check(self, hotwords: tuple[Hotword, ...], nbest: int) -> None:
        """Raise now what would otherwise be blamed on the first recording."""
        checked_count(nbest)
        if hotwords:
            self._idle_boosted.append(self._boost(hotwords))

    def _decode_in_batches(
        self,
        score: Callable[[list[int]], ScoreBatch],
        lengths: list[int],
        device: torch.device,
        hotwords: tuple[Hotword, ...],
        nbest: int,
    ) -> list[Transcript]:
        """Decode recordings of these lengths, calling `score` for the ones that make up each batch."""
        request = Request(self._frame_seconds, checked_count(nbest))
        boosted = self._boost(hotwords) if hotwords else None
        search = (boosted.searchers if boosted else self._plain).search
        if self._space.grammar:
            search = partial(search_and_judge, search, self._space, self._options.tolerance)
        alone = self._batch_size(device) == 1
        transcripts = self._batcher.run(lambda items: search(score(items), request), lengths, alone=alone)
        if boosted:
            self._idle_boosted.append(boosted)
        return transcripts

    def _batch_size(self, device: torch.device) -> int:
        return self._batcher.size if self._plain.uses_tensors(device) or device.type == "cuda" else 1

    def _boost(self, hotwords: tuple[Hotword, ...]) -> _Boosted:
        try:
            if (last := self._idle_boosted.pop()).hotwords == hotwords:
                return last
            overlay_buffer = last.overlay_buffer
        except IndexError:
            overlay_buffer = OverlayBuffer(self._plain.space.network)
        space, overlay = add_hotwords(self._plain.space, self._options, hotwords, overlay_buffer)
        return _Boosted(hotwords, overlay_buffer, self._plain.with_overlay(space, overlay))


def _load_language(
    lm: PathLike | LanguageModel | None, grammar: GrammarSource | None
) -> LanguageModel | Grammar | None:
    if grammar is None:
        return lm if lm is None or isinstance(lm, LanguageModel) else LanguageModel.load(lm)
    if lm is not None:
        raise ArgumentError("a grammar takes the place of the LM, so give only one of them")
    return read_grammar(grammar)


def _find_tokens(
    given: PathLike | Iterable[str] | Mapping[str, int], blank: str | int | None, separator: str | int | None
) -> Tokens:
    if not isinstance(given, str | os.PathLike):
        return Tokens.of(by_column(given) if isinstance(given, Mapping) else given, blank, separator)
    try:
        return Tokens.of(read_tokens(Path(given)), blank, separator)
    except ArgumentError as error:
        raise FileError(given, str(error)) from None
