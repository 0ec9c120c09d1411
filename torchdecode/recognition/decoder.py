"""From score matrices to words."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.given import GivenTokens, find_tokens
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.live import GivenScores
from torchdecode.acoustic.load import load_hmm
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.profile import Profile
from torchdecode.acoustic.score_batch import Lengths
from torchdecode.acoustic.units import Units
from torchdecode.base.defaults import DEFAULT, DEFAULT_FRAME_SECONDS, DEFAULT_PAUSE, NO_LM, PathLike, locate
from torchdecode.base.errors import ArgumentError
from torchdecode.language.grammar.automaton import Grammar
from torchdecode.language.grammar.files import GrammarSource, read_grammar
from torchdecode.language.hotwords import Hotwords, parse_hotwords
from torchdecode.language.lm.model import LanguageModel, as_language_model
from torchdecode.recognition.head_start import compile_aside
from torchdecode.recognition.runner import Runner
from torchdecode.recognition.streaming import Feed, Stream
from torchdecode.results.records import Transcript
from torchdecode.search.choice import checked_settings, options_for
from torchdecode.search.keywords import CtcSettings, HmmSettings
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.load import load_space
from torchdecode.search.space.phones import default_phone_lm, load_phone_space
from torchdecode.search.space.space import SearchSpace

_LARGE_LM_BYTES = 1 << 22  # Its network takes longer to build than another process takes to start.


class Decoder:
    """Finds the best words for acoustic scores. Make one with `Decoder.ctc` or `Decoder.hmm`.

    Threads can share it. It can be sent to another process, which must be able to read its lexicon and LM files.
    """

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    @classmethod
    def ctc(
        cls,
        tokens: GivenTokens,
        *,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        lexicon: PathLike | None = None,
        blank: str | int | None = None,
        separator: str | int | None = None,
        language: str | None = None,
        frame_seconds: float = DEFAULT_FRAME_SECONDS,
        search: str = "beam",
        engine: str = "auto",
        batch_size: int | None = None,
        **settings: Unpack[CtcSettings],
    ) -> "Decoder":
        """Make a decoder for a CTC model's log probabilities or logits.

        tokens: the columns' characters, word pieces or phones: a list, a mapping to columns, or a file.
        lexicon: words and their tokens. Without one, the words of the LM or the grammar are spelled.
        blank, separator: a token or its column. They are found by their usual names; an unlisted blank comes last.
        language: picks a vocabulary, where the tokens have one for each, as those of MMS do.
        frame_seconds: the model's frame shift, for word times.
        grammar, search, engine, batch_size: as for `hmm`.
        settings: of the search, such as lm_weight, word_bonus, unknown_cost and beam. See docs/ctc.md.
        """
        checked_settings(search, settings, Tokens.KIND)  # Before anything slow.
        if not (isinstance(frame_seconds, Real) and 0 < frame_seconds < math.inf):
            raise ArgumentError(f"frame_seconds must be a positive number, got {frame_seconds!r}")
        units = find_tokens(tokens, blank, separator, language)
        path = None if lexicon is None else locate(lexicon, "lexicon")
        space, options = _prepare(units, CTC_PROFILE, path, lm, grammar, search, settings)
        return cls(Runner(space, options, engine, frame_seconds, batch_size))

    @classmethod
    def hmm(
        cls,
        model: PathLike | AcousticModel = DEFAULT,
        *,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        search: str = "beam",
        engine: str = "auto",
        batch_size: int | None = None,
        **settings: Unpack[HmmSettings],
    ) -> "Decoder":
        """Make a decoder for scores over the tied states (senones) of a Sphinx model or a checkpoint.

        lexicon, lm: by default "en-us", but a checkpoint has its own lexicon.
        grammar: in place of the LM: a JSGF or FSG file, or phrases in a file or a list.
        search: "beam", "envelope", "two-pass" or "top-n". The last three have more settings.
        engine: "compiled", "tensor", "reference", or "auto": tensor for scores on a GPU, and compiled otherwise.
        batch_size: the most recordings that the tensor engine searches at once. By default, those that fill a GPU.
        settings: of the search, such as lm_weight, word_bonus and beam. See docs/usage.md and docs/searches.md.
        """
        checked_settings(search, settings, Topology.KIND)  # Before anything slow.
        hmm = load_hmm(model) if isinstance(model, str | os.PathLike) else model
        runner = runner_for(
            hmm,
            lexicon=lexicon,
            lm=lm,
            grammar=grammar,
            search=search,
            engine=engine,
            batch_size=batch_size,
            settings=settings,
        )
        return cls(runner)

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
        return self.runner.decode(self.runner.checked(scores, lengths), parse_hotwords(hotwords), nbest)

    def stream(self, *, pause: float = DEFAULT_PAUSE, hotwords: Hotwords | None = None, nbest: int = 1) -> Stream:
        """Begin to decode scores (frame, column) that arrive in pieces. The search runs on the CPU.

        pause: the seconds without words that end an utterance. With inf there is just one, as from `decode`.
        """
        columns = self.runner.space.units.columns

        def prepare(piece: Any) -> NDArray[Any]:
            if piece is None:
                return np.empty((0, columns), np.float32)
            if np.ndim(piece) != 2:
                shape = tuple(np.shape(piece))
                raise ArgumentError(f"a piece of scores must have the shape (frame, {columns}), got {shape}")
            return self.runner.checked(piece[None], None).inputs[0].float().cpu().numpy()

        feed = Feed(prepare, GivenScores(columns, self.runner.frame_seconds))
        return self.runner.stream(feed, pause, parse_hotwords(hotwords), nbest)


def runner_for(
    model: AcousticModel,
    *,
    lexicon: PathLike | None,
    lm: PathLike | LanguageModel | None,
    grammar: GrammarSource | None,
    search: str = "beam",
    engine: str = "auto",
    batch_size: int | None = None,
    settings: Mapping[str, Any],
) -> Runner:
    """Set up a search for the scores of any kind of model."""
    checked_settings(search, settings, model.units.KIND)  # Before anything slow.
    path = model.find_lexicon(lexicon)
    if lm is None and grammar is None and model.profile.own_lm and (own := model.profile.own_lm()):
        lm = own.path
        settings = {**own.settings, **settings}
    if lm == NO_LM and not model.units.CAN_SPELL:
        raise ArgumentError("an HMM needs an LM or a grammar")
    space, options = _prepare(model.units, model.profile, path, lm, grammar, search, settings)
    return Runner(space, options, engine, model.frame_seconds, batch_size)


def phone_runner_for(
    model: AcousticModel,
    *,
    lm: PathLike | LanguageModel | None,
    search: str,
    engine: str,
    batch_size: int | None,
    settings: Mapping[str, Any],
) -> Runner:
    """Set up a search whose words are the model's phones."""
    checked_settings(search, settings, model.units.KIND)  # Before anything slow.
    if lm is None or lm == DEFAULT:
        ngram = default_phone_lm(model.units)
    else:
        ngram = None if lm == NO_LM else as_language_model(lm)
    space = load_phone_space(model.units, ngram)
    options = options_for(space, model.profile, search, {**model.profile.phone_defaults, **settings})
    return Runner(space, options, engine, model.frame_seconds, batch_size)


def _prepare(
    units: Units,
    profile: Profile,
    lexicon: Path | None,
    lm: PathLike | LanguageModel | None,
    grammar: GrammarSource | None,
    search: str,
    settings: Mapping[str, Any],
) -> tuple[SearchSpace, SearchOptions]:
    if _has_large_lm(units, lm, grammar):
        compile_aside(units.KIND, search)
    language = _load_language(lm, grammar)
    if settings.get("unknown_cost") == math.inf and language is None and lexicon is None:
        raise ArgumentError("unknown_cost=inf allows only known words, but there is neither an LM nor a lexicon")
    space = load_space(units, lexicon, language, warn=True)
    return space, options_for(space, profile, search, settings)


def _has_large_lm(units: Units, lm: PathLike | LanguageModel | None, grammar: GrammarSource | None) -> bool:
    if grammar is not None or lm == NO_LM or (lm is None and units.CAN_SPELL):
        return False
    path = lm.path if isinstance(lm, LanguageModel) else locate(lm or DEFAULT, "lm")
    return path.is_file() and path.stat().st_size > _LARGE_LM_BYTES


def _load_language(
    lm: PathLike | LanguageModel | None, grammar: GrammarSource | None
) -> LanguageModel | Grammar | None:
    if grammar is None:
        return None if lm is None or lm == NO_LM else as_language_model(lm)
    if lm is not None:
        raise ArgumentError("a grammar takes the place of the LM, so give only one of them")
    return read_grammar(grammar)
