"""What a job does to each recording. A task is only settings, so it can be sent to any worker."""

import dataclasses
import json
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from torchdecode.acoustic import hub
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, NEURAL, NO_LM, PLAIN_BATCH_SIZE
from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.base.files.ids import text_id
from torchdecode.base.startup import collector_paused
from torchdecode.base.storage.cache import digest, file_digest
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.recognition.head_start import compile_aside
from torchdecode.results.files import transcripts
from torchdecode.results.files.formats import (
    alignment_formats,
    format_named,
    hit_formats,
    nbest_formats,
    transcript_formats,
)
from torchdecode.results.records import Transcript

if TYPE_CHECKING:  # It would bring in Numba, which a job that only hands out work may never need.
    from torchdecode.results.joining import DecodedPiece

MODEL_REVISION = "model_revision"  # Among the settings, if the model is a hub's and the hub or its cache tells.
_MODEL_FILES = ("model", "encoder", "adaptation", "coarse_model", "tokens")
_FILES = (*_MODEL_FILES, "lexicon", "lm", "grammar", "hotwords", "keywords", "text")
_NEED_A_MODEL = ("model", "encoder", "adaptation", "coarse_model", "device", "phones")
_NOT_THE_DEFAULT_LM = ("lm", "grammar", "phones", "tokens")
_NO_EFFECT_ON_RESULTS = ("batch_size", "device", "encoder", "only")  # A model checks its encoder's digest.


class Done(NamedTuple):
    text: str  # In the job's format.
    seconds: float  # Of audio.
    pieces: Sequence["DecodedPiece"] = ()  # In place of those, for a share of a recording.
    sample_rate: int = 0  # With those: the model's.


Outcome = Done | FileError
Work = Callable[[Sequence[Source]], Iterable[Outcome]]


@dataclass(frozen=True)
class Task(ABC):
    FORMATS: ClassVar[Callable[[], tuple[str, ...]]]  # Names those that it can write.
    DEFAULT_FORMAT: ClassVar[str] = "text"
    CUDA_GROUP: ClassVar[int] = PLAIN_BATCH_SIZE

    format: str
    options: dict[str, Any]  # Keywords of the class that does the work, and the task's own.

    @abstractmethod
    def _load(self, options: dict[str, Any]) -> Work: ...

    def load(self, worker: int | None = None) -> Work:
        """Local workers take the GPUs in turn."""
        options = dict(self.options)
        if worker is not None and options.get("device") == "cuda":
            import torch

            options["device"] = f"cuda:{worker % max(torch.cuda.device_count(), 1)}"
        with collector_paused():
            return self._load(options)

    @property
    def files(self) -> dict[str, Path]:
        named = ((name, self.options.get(name)) for name in _FILES)
        paths = {
            name: value
            for name, value in named
            if isinstance(value, str | os.PathLike) and value not in (DEFAULT, NEURAL, NO_LM)
        }
        return {name: Path(path).absolute() for name, path in paths.items() if os.path.exists(path)}  # noqa: PTH110

    def group_size(self, most: float = math.inf) -> int:
        """Return how many recordings or pieces a worker should get at once. most: that leaves enough for the others."""
        device = str(self.options.get("device", "cpu"))
        if device.startswith("cpu") and self.options.get("engine") != "tensor":
            return 1
        if "batch_size" in self.options:
            return max(int(self.options["batch_size"]), 1)
        return math.ceil(min(self.CUDA_GROUP if device.startswith("cuda") else PLAIN_BATCH_SIZE, most))

    def from_anywhere(self) -> Self:
        return dataclasses.replace(self, options=self.options | self.files)

    def settings(self) -> dict[str, Any]:
        """Return all that decides the results. Files count by their content, wherever they are."""
        options = {name: value for name, value in self.options.items() if name not in _NO_EFFECT_ON_RESULTS}
        options |= {name: _content(name, path) for name, path in self.files.items() if name in options}
        if revision := hub.revision(options.get("model", DEFAULT)):
            options[MODEL_REVISION] = revision
        try:
            plain = json.loads(json.dumps(options, default=os.fspath))
        except TypeError:
            raise ArgumentError(
                "a job's settings must be paths, numbers and lists, so that it can record them"
            ) from None
        return {"command": type(self).__name__.lower(), "format": self.format, **plain}


class Transcribe(Task):
    FORMATS = staticmethod(transcript_formats)
    CUDA_GROUP = 512  # Enough to fill any GPU. Only the worker knows its own, and makes its batches of these.

    def _load(self, options: dict[str, Any]) -> Work:
        if options.get("model", DEFAULT) in (DEFAULT, NEURAL) and options.keys().isdisjoint(_NOT_THE_DEFAULT_LM):
            compile_aside("HMM", options.get("search", "beam"))  # Loading would too, but only after the slow imports.
        from torchdecode.recognition.decoder import Decoder
        from torchdecode.recognition.long_audio import Transcription
        from torchdecode.recognition.recognizer import Recognizer

        hotwords = parse_hotwords(options.pop("hotwords", None))
        nbest = options.pop("nbest", 1)
        _transcript_writer(self.format, nbest)  # It checks them, before anything slow.
        if "tokens" in options:
            if others := [name for name in _NEED_A_MODEL if name in options]:
                raise ArgumentError(f"tokens are for scores without a model, so {others[0]} would have no effect")
            model = None
            decoder = Decoder.ctc(**options)
        elif strays := [name for name in ("frame_seconds", "blank", "separator") if name in options]:
            raise ArgumentError(f"{strays[0]} goes with tokens; a model has its own")
        else:
            recognizer = Recognizer.load(**options)
            model = recognizer.model
            decoder = recognizer.decoder
        transcription = Transcription(model, decoder.runner, hotwords, nbest, format_named(self.format).needs_graph)

        def share_of(source: Source) -> Done:
            return Done("", 0.0, transcription.share_of(source), model.sample_rate if model else 0)

        def work(sources: Sequence[Source]) -> Iterable[Outcome]:
            if sources and sources[0].share:
                return _each(share_of, sources)
            return map(self._outcome, sources, transcription.each(sources))

        return work

    def assemble(self, source: Source, pieces: Iterable["DecodedPiece"]) -> Outcome:
        """Return the outcome of a recording that workers shared."""
        from torchdecode.results.joining import Assembly

        assembly = Assembly(self.options.get("nbest", 1), keeps_graphs=format_named(self.format).needs_graph)
        for piece in pieces:
            assembly.add(piece)
        return self._outcome(source, dataclasses.replace(assembly.transcript(), id=source.id))

    def _outcome(self, source: Source, result: Transcript | FileError) -> Outcome:
        if isinstance(result, FileError):
            return result
        if not result.matched:
            _warn(source, "no match in the grammar")
        elif not result.complete:
            _warn(source, "no path reached the end of a sentence, so this is the best partial one")
        write = _transcript_writer(self.format, self.options.get("nbest", 1))
        return Done(write(result), result.duration)


class Isolated(Task):
    FORMATS = staticmethod(nbest_formats)

    def _load(self, options: dict[str, Any]) -> Work:
        from torchdecode.recognition.word_recognizer import IsolatedRecognizer

        nbest = options.pop("nbest", 1)
        write = _transcript_writer(self.format, nbest)
        recognizer = IsolatedRecognizer.load(**options)

        def recognise(source: Source) -> Done:
            (result,) = recognizer.transcribe([source], nbest=nbest)
            if not result.complete:
                _warn(source, "a stretch between pauses fits no word, and is left out")
            elif result.stats.capped_frames and options.get("search") != "beam":
                _warn(source, "the search reached its limit on work, so a better word may be missing")
            return Done(write(result), result.duration)

        return lambda sources: _each(recognise, sources)


class Align(Task):
    FORMATS = staticmethod(alignment_formats)
    DEFAULT_FORMAT = "ctm"

    def _load(self, options: dict[str, Any]) -> Work:
        from torchdecode.recognition.aligner import Aligner

        path = Path(options.pop("text"))
        only = options.pop("only", None)  # The id of a lone recording, whose text needs none.
        texts = {only: transcripts.read_text_of(path, only)} if only else transcripts.read_texts(path)
        output = format_named(self.format)
        write = output.phones if options.pop("phones", False) and output.phones else output.alignment
        assert write
        loose = options.pop("loose", False)
        aligner = Aligner.load(**options)

        def align(source: Source) -> Done:
            name = text_id(source.id)
            if name not in texts:
                raise source.refusal or source.error(f"{path} has no text for it")
            result = aligner.align(source, texts[name], loose=loose)
            return Done(write(result), result.duration)

        return lambda sources: _each(align, sources)


class Spot(Task):
    FORMATS = staticmethod(hit_formats)

    def _load(self, options: dict[str, Any]) -> Work:
        from torchdecode.recognition.spotter import Spotter

        write = format_named(self.format).hits
        assert write
        spotter = Spotter.load(**options)

        def spot(source: Source) -> Done:
            (result,) = spotter.spot([source])
            return Done(write(result), result.duration)

        return lambda sources: _each(spot, sources)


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


def _warn(source: Source, message: str) -> None:
    warnings.warn(f"{source}: {message}", TorchdecodeWarning, stacklevel=2)


def _content(setting: str, path: Path) -> str:
    if path.is_dir():
        return digest(*(file_digest(file) for file in sorted(path.iterdir()) if file.is_file()))
    own = file_digest(path)  # First, since it refuses a pipe.
    if setting != "grammar":
        return own
    from torchdecode.language.grammar.files import read_grammar  # It brings in Numba.

    imports = read_grammar(path).imports
    return digest(own, *map(file_digest, imports)) if imports else own
