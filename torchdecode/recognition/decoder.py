"""From score matrices to words."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Real
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Unpack

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.given import GivenTokens, find_tokens
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.live import GivenScores, Scorer
from torchdecode.acoustic.load import load_hmm
from torchdecode.acoustic.model import AcousticModel, Frames
from torchdecode.acoustic.profile import Profile
from torchdecode.acoustic.score_batch import Lengths, ScoreBatch
from torchdecode.acoustic.units import Units
from torchdecode.audio.sources.matrices import read_matrix
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, DEFAULT_FRAME_SECONDS, DEFAULT_PAUSE, NO_LM, PathLike, locate
from torchdecode.base.errors import ArgumentError, checked_count
from torchdecode.language.grammar.automaton import Grammar
from torchdecode.language.grammar.files import GrammarSource, read_grammar
from torchdecode.language.hotwords import Hotword, Hotwords, parse_hotwords
from torchdecode.language.lm.model import LanguageModel, as_language_model
from torchdecode.recognition.config import Config
from torchdecode.recognition.streaming import Endpointer, Stream
from torchdecode.results.records import Transcript
from torchdecode.search.batching import Batcher, Footprint
from torchdecode.search.beam.tensor.room import search_bytes
from torchdecode.search.choice import checked_settings, options_for, search_for, settings_in_force
from torchdecode.search.commands import CommandSearch
from torchdecode.search.core.result import Request
from torchdecode.search.core.search import Search
from torchdecode.search.hotword_searches import HotwordSearches
from torchdecode.search.options import SearchOptions
from torchdecode.search.setting_types import CtcSettings, HmmSettings
from torchdecode.search.space.load import load_bare_space, load_space
from torchdecode.search.space.phones import default_phone_lm, load_phone_space
from torchdecode.search.space.space import SearchSpace

_UNSET = (None, False, NO_LM)
_CPU = torch.device("cpu")


class Decoder:
    """Finds the best words for acoustic scores. Make one with `Decoder.ctc` or `Decoder.hmm`.

    Threads can share it. It can be sent to another process, which must be able to read its lexicon and LM files.
    """

    def __init__(
        self,
        space: SearchSpace,
        options: SearchOptions,
        engine: str,
        frame_seconds: float,
        batch_size: int | None,
        free: "Decoder | None" = None,
    ) -> None:
        """free: beside a grammar, one with an LM."""
        self.space = space
        self.options = options
        self.frame_seconds = frame_seconds
        self.batcher = Batcher(batch_size)
        self.searches = HotwordSearches(space, options, engine)
        self.search = self.searches.plain
        self.free = free
        self._units = space.model_units or space.units
        self._engine = engine

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoder, (self.space, self.options, self._engine, self.frame_seconds, self.batcher.size, self.free)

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
        preset: str | None = None,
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
        grammar, search, preset, engine, batch_size: as for `hmm`.
        settings: of the search, such as lm_weight, word_bonus, unknown_cost and beam. See docs/ctc.md.
        """
        config = Config(
            tokens=tokens,
            lm=lm,
            grammar=grammar,
            lexicon=lexicon,
            blank=blank,
            separator=separator,
            language=language,
            frame_seconds=frame_seconds,
            search=search,
            preset=preset,
            engine=engine,
            batch_size=batch_size,
            settings=settings,
        )
        return decoder_for_tokens(config)

    @classmethod
    def hmm(
        cls,
        model: PathLike | AcousticModel = DEFAULT,
        *,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        search: str = "beam",
        preset: str | None = None,
        engine: str = "auto",
        batch_size: int | None = None,
        **settings: Unpack[HmmSettings],
    ) -> "Decoder":
        """Make a decoder for scores over the tied states (senones) of a Sphinx model or a checkpoint.

        lexicon, lm: by default "en-us", but a checkpoint has its own lexicon.
        grammar: a JSGF or FSG file, or phrases in a file or a list. An LM beside it hears what it does not.
        search: "beam", "envelope", "two-pass" or "top-n". The last three have more settings.
        preset: the name of the defaults that the settings override. By default it suits the model and its use.
        engine: "compiled", "tensor", "reference", or "auto": tensor for scores on a GPU, and compiled otherwise.
        batch_size: the most recordings that the tensor engine searches at once. By default, those that fill a GPU.
        settings: of the search, such as lm_weight, word_bonus and beam. See docs/usage.md and docs/searches.md.
        """
        checked_settings(search, settings, "HMM")  # Before anything slow.
        config = Config(
            lexicon=lexicon,
            lm=lm,
            grammar=grammar,
            search=search,
            preset=preset,
            engine=engine,
            batch_size=batch_size,
            settings=settings,
        )
        return decoder_for(load_hmm(model) if isinstance(model, str | os.PathLike) else model, config)

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting in force, with the search and the preset. A call with hotwords may get wider defaults."""
        return MappingProxyType(settings_in_force(self.space, self.options))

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
        return decode_scores(self, self._checked(scores, lengths), parse_hotwords(hotwords), nbest)

    def stream(self, *, pause: float = DEFAULT_PAUSE, hotwords: Hotwords | None = None, nbest: int = 1) -> Stream:
        """Begin to decode scores (frame, column) that arrive in pieces. The search runs on the CPU.

        pause: the seconds without words that end an utterance. With inf there is just one, as from `decode`.
        """
        scorer = GivenScores(self._checked, self._units.columns, self.frame_seconds)
        return start_stream(self, scorer, None, pause, hotwords, nbest)

    def _checked(self, scores: Tensor | NDArray[Any], lengths: Lengths | None = None) -> ScoreBatch:
        batch = ScoreBatch.checked(scores, lengths, self._units.columns, self._units.advise_on_columns)
        batch.refuse_probabilities()
        return batch


def decoder_for(model: AcousticModel, config: Config) -> Decoder:
    """Set up a search for the frames of any kind of model."""
    return _with_lm_beside(partial(_decoder_for, model), config)


def decoder_for_tokens(config: Config) -> Decoder:
    return _with_lm_beside(_decoder_for_tokens, config)


def _with_lm_beside(make: Callable[[Config], Decoder], config: Config) -> Decoder:
    """Each of the two searches takes the settings that it has a use for."""
    if config.grammar is None or config.lm is None:
        return make(config)

    def without(*names: str) -> dict[str, Any]:
        return {name: value for name, value in config.settings.items() if name not in names}

    decoder = make(dataclasses.replace(config, lm=None, settings=without("unknown_cost", "max_temperature")))
    decoder.free = make(dataclasses.replace(config, grammar=None, settings=without("tolerance")))
    return decoder


def _decoder_for(model: AcousticModel, config: Config) -> Decoder:
    units, profile = model.units, model.profile
    search = _checked_search(config, profile, units.KIND)
    if config.phones:
        space = load_phone_space(units, default_phone_lm(units) if config.lm in (None, DEFAULT) else _lm_of(config))
        return _decoder(space, profile, model.frame_seconds, config)
    if profile.own_searches:
        space = load_bare_space(units, _language_of(config))
        return _decoder(space, profile, model.frame_seconds, config)
    lexicon = model.find_lexicon(config.lexicon)
    if (
        config.lm is None
        and config.grammar is None
        and search != "greedy"
        and profile.own_lm
        and (own := profile.own_lm())
    ):
        config = dataclasses.replace(config, lm=own.path, settings={**own.settings, **config.settings})
    if config.lm == NO_LM and not units.CAN_SPELL:
        raise ArgumentError("an HMM needs an LM or a grammar")
    return _decoder(_word_space(units, lexicon, config), profile, model.frame_seconds, config)


def _decoder_for_tokens(config: Config) -> Decoder:
    _checked_search(config, CTC_PROFILE, "CTC")
    if not (isinstance(config.frame_seconds, Real) and 0 < config.frame_seconds < math.inf):
        raise ArgumentError(f"frame_seconds must be a positive number, got {config.frame_seconds!r}")
    tokens: Any = config.tokens  # What is none gets its error there.
    units = find_tokens(tokens, config.blank, config.separator, config.language)
    lexicon = None if config.lexicon is None else locate(config.lexicon, "lexicon")
    return _decoder(_word_space(units, lexicon, config), CTC_PROFILE, config.frame_seconds, config)


def _checked_search(config: Config, profile: Profile, topology: str) -> str:
    """Return its name. This is quick, so it comes before anything slow."""
    search = _search_for(profile, config)
    checked_settings(search, config.settings, topology)
    if profile.own_searches and (config.lexicon or config.phones):
        raise ArgumentError("a transducer takes no lexicon and has no phones, since it writes words itself")
    if search == "greedy":
        if topology != "CTC":
            raise ArgumentError("the greedy search is for CTC models and transducers, and this is an HMM")
        if unused := [name for name in ("lm", "grammar", "lexicon", "phones") if getattr(config, name) not in _UNSET]:
            raise ArgumentError(f"the greedy search takes no {unused[0]}")
    return search


def _search_for(profile: Profile, config: Config) -> str:
    is_plain = config.lm in _UNSET and config.grammar is None and not config.settings
    return search_for(profile, config.search, is_plain=is_plain)


def _decoder(space: SearchSpace, profile: Profile, frame_seconds: float, config: Config) -> Decoder:
    search = _search_for(profile, config)
    options = options_for(space, profile, search, config.settings, config.preset, of_phones=config.phones)
    if search == "greedy" and config.search is None:  # Then a call with hotwords or alternatives gets the beam search.
        wider = options_for(space, profile, "beam", {}, config.preset)
        options = dataclasses.replace(options, with_hotwords=wider.with_hotwords, with_alternatives=wider)
    return Decoder(space, options, config.engine, frame_seconds, config.batch_size)


def _word_space(units: Units, lexicon: Path | None, config: Config) -> SearchSpace:
    config.begin_first_run(units.KIND)
    language = _language_of(config)
    if config.settings.get("unknown_cost") == math.inf and language is None and lexicon is None:
        raise ArgumentError("unknown_cost=inf allows only known words, but there is neither an LM nor a lexicon")
    return load_space(units, lexicon, language, warn=True)


def _language_of(config: Config) -> LanguageModel | Grammar | None:
    return _lm_of(config) if config.grammar is None else read_grammar(config.grammar)


def _lm_of(config: Config) -> LanguageModel | None:
    return None if config.lm is None or config.lm == NO_LM else as_language_model(config.lm)


@contextmanager
def lent_search(decoder: Decoder, hotwords: tuple[Hotword, ...], nbest: int = 1) -> Iterator[Search]:
    """Beside a grammar, hotwords go to the LM's search if there is one."""
    search, give_back = (decoder.free or decoder).searches.lend(hotwords, nbest)
    try:
        if decoder.space.grammar:
            search = CommandSearch(decoder.search, search) if decoder.free else CommandSearch(search, None)
        yield search
    finally:
        give_back()


def batch_size(decoder: Decoder, device: torch.device, cpu_batch: int = 1) -> int:
    """cpu_batch: what the model likes."""
    if decoder.search.takes_batches(device) or device.type != "cpu":
        return decoder.batcher.full_size(device)
    return (decoder.batcher.size or cpu_batch) if cpu_batch > 1 else 1


def footprint(decoder: Decoder, bytes_per_second: float) -> Footprint:
    """Add the search's memory to that of its frames."""
    fixed, per_frame = search_bytes(decoder.space.units, decoder.options.max_hypotheses)
    return Footprint(fixed, bytes_per_second + per_frame / decoder.frame_seconds)


class Recordings(NamedTuple):
    """Recordings whose frames are made a batch at a time."""

    frames_of: Callable[[list[int]], Frames]  # By their numbers.
    seconds: list[float]
    device: torch.device
    bytes_per_second: float  # Of the device's memory, that `frames_of` takes.
    cpu_batch: int = 1


def decode_recordings(
    decoder: Decoder, recordings: Recordings, hotwords: tuple[Hotword, ...], nbest: int
) -> list[Transcript]:
    frames_of, seconds, device, bytes_per_second, cpu_batch = recordings
    request = Request(decoder.frame_seconds, checked_count(nbest), bool(hotwords))
    plan = batch_size(decoder, device, cpu_batch), device, partial(footprint, decoder, bytes_per_second)
    with lent_search(decoder, hotwords, nbest) as search:
        return decoder.batcher.run(lambda items: search.decode(frames_of(items), request), seconds, *plan)


def decode_scores(
    decoder: Decoder, batch: ScoreBatch, hotwords: tuple[Hotword, ...] = (), nbest: int = 1
) -> list[Transcript]:
    if batch.ready is not None and not decoder.search.takes_batches(_CPU):  # There is no memory to plan.
        with lent_search(decoder, hotwords) as search:
            return search.decode(batch, Request(decoder.frame_seconds, checked_count(nbest), bool(hotwords)))
    seconds = [frames * decoder.frame_seconds for frames in batch.lengths]
    copied = batch.inputs.shape[2] * batch.inputs.itemsize / decoder.frame_seconds
    return decode_recordings(decoder, Recordings(batch.select, seconds, batch.device, copied), hotwords, nbest)


def decode_matrix(
    decoder: Decoder, source: Source, device: str | torch.device, hotwords: Hotwords | None, nbest: int
) -> Transcript:
    """Decode scores from a file, which is blamed for what is wrong with them."""
    if source.refusal or source.matrix is None:
        raise source.refusal or source.error("it is audio, which needs a model; tokens are for scores")
    try:
        (transcript,) = decoder.decode(read_matrix(source)[None].to(device), hotwords=hotwords, nbest=nbest)
    except ArgumentError as error:
        raise source.error(str(error)) from None
    return dataclasses.replace(transcript, id=source.id)


def check_request(decoder: Decoder, hotwords: Hotwords | None, nbest: int) -> tuple[Hotword, ...]:
    """Raise now what would otherwise be blamed on the first recording. Return the hotwords, read once."""
    checked_count(nbest)
    parsed = parse_hotwords(hotwords)
    with lent_search(decoder, parsed):
        return parsed


def start_stream(
    decoder: Decoder,
    scorer: Scorer,
    stride: int | None,
    pause: float,
    hotwords: Hotwords | None,
    nbest: int,
    start: float = 0.0,
) -> Stream:
    endpointer = Endpointer(pause)
    hotwords = parse_hotwords(hotwords)
    request = Request(decoder.frame_seconds, checked_count(nbest), bool(hotwords))
    resources = ExitStack()
    search = resources.enter_context(lent_search(decoder, hotwords, nbest))
    return Stream(partial(search.start, stride), scorer, endpointer, request, resources, start)
