"""What a job does to each recording. A task is a configuration with an output format, so any worker can load it."""

import dataclasses
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from torchdecode.acoustic import hub
from torchdecode.audio.sources.source import Source, chosen_channel
from torchdecode.base.defaults import DEFAULT_THRESHOLD, OWN_MODELS, PLAIN_BATCH_SIZE, PathLike
from torchdecode.base.errors import ArgumentError, FileError, warn
from torchdecode.base.files.ids import text_id
from torchdecode.base.files.text import TextFile
from torchdecode.base.settings import one_of
from torchdecode.base.storage.cache import digest, file_digest
from torchdecode.recognition.config import Config, ModelConfig, option
from torchdecode.results.files import transcripts
from torchdecode.results.files.cue_files import CueFile, read_cue_file
from torchdecode.results.files.formats import (
    alignment_formats,
    format_ending_in,
    format_named,
    hit_formats,
    nbest_formats,
    transcript_formats,
)
from torchdecode.results.files.scripts import read_text_of
from torchdecode.results.records import Alignment, Transcript
from torchdecode.results.retiming import retimed, script_of
from torchdecode.search.options import SearchOptions

if TYPE_CHECKING:  # They would bring in Numba, which a job that only hands out work may never need.
    from torchdecode.results.stitching import DecodedPiece

MODEL_REVISION = "model_revision"  # Among the settings, if the model is a hub's and the hub or its cache tells.
_CUDA_GROUP = 512  # Enough to fill any GPU. Only the worker knows its own, and makes its batches of these.


class Cutting(NamedTuple):
    """How a model wants a recording."""

    sample_rate: int
    piece_seconds: tuple[float, float]


class Done(NamedTuple):
    text: str  # In the job's format.
    seconds: float  # Of audio.
    pieces: Sequence["DecodedPiece"] = ()  # In place of those, for a share of a recording.
    cutting: Cutting | None = None  # With those: the model's.


Outcome = Done | FileError
Work = Callable[[Sequence[Source]], Iterable[Outcome]]


@dataclass(frozen=True, kw_only=True)
class Task(ModelConfig, ABC):
    FORMATS: ClassVar[Callable[[], tuple[str, ...]]]  # Names those that it can write.
    DEFAULT_FORMAT: ClassVar[str] = "text"

    format: str

    @classmethod
    def choose_format(cls, path: Path | None, given: str | None) -> str:
        """Return the format asked for, or the one that the output's ending names, or else the task's default."""
        formats = cls.FORMATS()
        if given is not None:
            one_of(formats).check("format", given)
            return str(given)
        by_ending = format_ending_in(path.suffix) if path else None
        if not (path and by_ending):
            return cls.DEFAULT_FORMAT
        if by_ending.name not in formats:
            raise FileError(path, f"this command does not write {path.suffix}, only {', '.join(formats)}")
        return by_ending.name

    @abstractmethod
    def load(self) -> Work: ...

    def load_on(self, worker: int | None) -> Work:
        """Local workers take the GPUs in turn."""
        if worker is None or self.device != "cuda":
            return self.load()
        import torch

        return dataclasses.replace(self, device=f"cuda:{worker % max(torch.cuda.device_count(), 1)}").load()

    def group_size(self, most: float = math.inf) -> int:
        """Return how many recordings or pieces a worker should get at once. most: that leaves enough for the others."""
        return 1

    def unrecorded(self) -> dict[str, Any]:
        """Return what a record means by leaving a field out. The beam search counts as the default."""
        defaults = self.defaults()
        return defaults | {"search": defaults.get("search") or "beam"}

    def recorded(self) -> dict[str, Any]:
        """Return all that decides the results. Files count by their content, wherever they are."""
        given = self.given(changing_results=True)
        given |= {name: _content(name, path) for name, path in self.files().items() if name in given}
        if revision := hub.revision(self.model):
            given[MODEL_REVISION] = revision
        try:
            return {"command": type(self).__name__.lower(), **json.loads(json.dumps(given, default=os.fspath))}
        except TypeError:
            cause = "a job's settings must be paths, numbers and lists, so that it can record them"
            raise ArgumentError(cause) from None


@dataclass(frozen=True, kw_only=True)
class Transcribe(Task, Config):
    FORMATS = staticmethod(transcript_formats)

    def load(self) -> Work:
        _transcript_writer(self.format, self.nbest)  # It checks them, before anything slow.
        if self.tokens is not None:
            return self._load_for_scores()
        if self.model in OWN_MODELS:  # Of these the topology is known before the slow imports.
            self.begin_first_run("HMM")
        from torchdecode.language.hotwords import parse_hotwords
        from torchdecode.recognition.recognizer import Recognizer, decode_pieces, load_parts

        hotwords = parse_hotwords(self.hotwords)
        needs_graph = format_named(self.format).needs_graph
        # A transducer's default search is greedy, whose one path makes no word graph.
        config = dataclasses.replace(self, search=self.search or "beam") if needs_graph else self
        recognizer = Recognizer(*load_parts(config), keeps_graphs=needs_graph)

        def work(sources: Sequence[Source]) -> Iterable[Outcome]:
            if sources and sources[0].share:
                cutting = Cutting(recognizer.model.sample_rate, recognizer.model.profile.piece_seconds)
                decode = partial(decode_pieces, recognizer, hotwords=hotwords, nbest=self.nbest)
                return _each(partial(self._share_of, decode, cutting), sources)
            heard = recognizer.transcribe_each(sources, hotwords=hotwords, nbest=self.nbest)
            return _each(lambda source: self._done(source, next(heard)), sources)

        return work

    def _load_for_scores(self) -> Work:
        from torchdecode.recognition.decoder import check_request, decode_matrix, decoder_for_tokens

        decoder = decoder_for_tokens(self)
        hotwords = check_request(decoder, self.hotwords, self.nbest)
        return partial(
            _each, lambda source: self._done(source, decode_matrix(decoder, source, "cpu", hotwords, self.nbest))
        )

    def group_size(self, most: float = math.inf) -> int:
        if str(self.device).startswith("cpu") and self.engine != "tensor":
            return 1
        usual = _CUDA_GROUP if str(self.device).startswith("cuda") else PLAIN_BATCH_SIZE
        return math.ceil(min(usual, most)) if self.batch_size is None else max(int(self.batch_size), 1)

    def stitch(self, source: Source, pieces: Iterable["DecodedPiece"]) -> Done:
        """Return the outcome of a recording that workers shared."""
        from torchdecode.results.stitching import RecordingStitcher

        stitcher = RecordingStitcher(self.nbest, keeps_graphs=format_named(self.format).needs_graph)
        for piece in pieces:
            stitcher.add(piece)
        return self._done(
            source, dataclasses.replace(stitcher.transcript(), id=source.id, channel=chosen_channel(source))
        )

    def _share_of(self, decode: Callable[..., Iterator["DecodedPiece"]], cutting: Cutting, source: Source) -> Done:
        if source.refusal:
            raise source.refusal
        assert source.share
        decoded = decode(source, list(enumerate(source.share.pieces, source.share.first)))
        needs_graph = format_named(self.format).needs_graph
        return Done("", 0.0, [one.detached(keeps_graph=needs_graph or one.overlaps) for one in decoded], cutting)

    def _done(self, source: Source, result: Transcript) -> Done:
        if not result.matched:
            warn(f"{source}: no match in the grammar")
        elif not result.complete:
            warn(f"{source}: no path reached the end of a sentence, so this is the best partial one")
        return Done(_transcript_writer(self.format, self.nbest)(result), result.duration)


@dataclass(frozen=True, kw_only=True)
class Isolated(Task):
    FORMATS = staticmethod(nbest_formats)

    lm: PathLike | None = option(is_file=True)
    lm_weight: float = SearchOptions.lm_weight
    search: str = "syllabic"
    settings: Mapping[str, Any] = field(default_factory=dict)
    nbest: int = 1

    def load(self) -> Work:
        from torchdecode.recognition.word_recognizer import IsolatedRecognizer

        write = _transcript_writer(self.format, self.nbest)
        recognizer = IsolatedRecognizer.load(
            self.model,
            encoder=self.encoder,
            lexicon=self.lexicon,
            lm=self.lm,
            lm_weight=self.lm_weight,
            search=self.search,
            **self.settings,
        )

        def recognise(source: Source) -> Done:
            (result,) = recognizer.transcribe([source], nbest=self.nbest)
            if not result.complete:
                warn(f"{source}: a stretch between pauses fits no word, and is left out")
            elif result.stats.capped_frames and self.search != "beam":
                warn(f"{source}: the search reached its limit on work, so a better word may be missing")
            return Done(write(result), result.duration)

        return partial(_each, recognise)


@dataclass(frozen=True, kw_only=True)
class Align(Task):
    FORMATS = staticmethod(alignment_formats)
    DEFAULT_FORMAT = "ctm"

    text: PathLike = option("", is_file=True)
    lone: Source | None = option(changes_results=False)  # If there is one recording, whose text needs no id.
    loose: bool = False
    phones: bool = False  # Whether to write those, and not the words.

    def load(self) -> Work:
        from torchdecode.recognition.aligner import Aligner

        file = TextFile(Path(self.text))
        cue_file = read_cue_file(file)
        texts = self._texts(file, cue_file)
        aligner = Aligner.load(**self.model_keywords())

        def align(source: Source) -> Done:
            name = text_id(source.id)
            if name not in texts:
                raise source.refusal or source.error(f"{file.path} has no text for it")
            result = aligner.align(source, texts[name], loose=self.loose)
            return Done(self._written(result, cue_file), result.duration)

        return partial(_each, align)

    def _texts(self, file: TextFile, cue_file: CueFile | None) -> dict[str, str]:
        if self.lone:
            name, folder = text_id(self.lone.id), Path(self.lone.path).parent
            return {name: script_of(cue_file.cues) if cue_file else read_text_of(file, name, folder)}
        if cue_file:
            raise FileError(file.path, "subtitles are the text of one recording, but there are several")
        return transcripts.texts_in(file)

    def _written(self, alignment: Alignment, cue_file: CueFile | None) -> str:
        output = format_named(self.format)
        if cue_file and output.cues:
            cues = retimed(cue_file.cues, alignment)
            return cue_file.retimed(cues) if cue_file.format == self.format else output.cues(cues)
        write = output.phones if self.phones and output.phones else output.alignment
        assert write
        return write(alignment)


@dataclass(frozen=True, kw_only=True)
class Spot(Task):
    FORMATS = staticmethod(hit_formats)

    keywords: PathLike = option("", is_file=True)
    threshold: float = DEFAULT_THRESHOLD

    def load(self) -> Work:
        from torchdecode.recognition.spotter import Spotter

        write = format_named(self.format).hits
        assert write
        spotter = Spotter.load(self.keywords, threshold=self.threshold, **self.model_keywords())

        def spot(source: Source) -> Done:
            (result,) = spotter.spot([source])
            return Done(write(result), result.duration)

        return partial(_each, spot)


def _transcript_writer(format_name: str, nbest: int) -> Callable[[Transcript], str]:
    output = format_named(format_name)
    write = output.transcript if nbest == 1 else output.nbest
    if write is None:
        able = " and ".join(nbest_formats())
        raise ArgumentError(f"only {able} can list several sentences, and the format is {format_name}")
    return write


def _each(work: Callable[[Source], Done], sources: Iterable[Source]) -> Iterator[Outcome]:
    for source in sources:
        try:
            yield work(source)
        except FileError as error:
            yield error


def _content(setting: str, path: Path) -> str:
    if path.is_dir():
        return digest(*(file_digest(file) for file in sorted(path.iterdir()) if file.is_file()))
    own = file_digest(path)  # First, since it refuses a pipe.
    if setting != "grammar":
        return own
    from torchdecode.language.grammar.files import read_grammar  # It brings in Numba.

    imports = read_grammar(path).imports
    return digest(own, *map(file_digest, imports)) if imports else own
