"""Takes recordings of any length, or their scores, through a model and a decoder, in batches and in order."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

import torch

from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.pieces import Piece, cut_into_pieces, is_narrow_band
from torchdecode.audio.read import audio_blocks
from torchdecode.audio.sources.matrices import read_matrix
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.base.read_ahead import read_ahead
from torchdecode.language.hotwords import Hotword
from torchdecode.recognition.runner import Runner
from torchdecode.results.joining import Assembly, DecodedPiece
from torchdecode.results.records import Transcript

_BATCHES_READ_AHEAD = 4  # Pieces are sorted by length within this many batches, while as many more are read.
_STEPS_FOR_A_RECORDING = 2  # Usually: one piece, and its end.
_LEAST_READ_AHEAD = 8  # Steps.


class _End(NamedTuple):
    """Follows a recording's pieces. Without an outcome, they make the transcript."""

    id: str | None
    outcome: Transcript | FileError | None = None


@dataclasses.dataclass(frozen=True)
class Transcription:
    model: AcousticModel | None  # Without one, only scores can be decoded.
    runner: Runner
    hotwords: tuple[Hotword, ...] = ()
    nbest: int = 1
    keeps_graphs: bool = True

    def __post_init__(self) -> None:
        self.runner.check_request(self.hotwords, self.nbest)

    def each(self, recordings: Iterable[object], sample_rate: int | None = None) -> Iterator[Transcript | FileError]:
        """Yield each recording's transcript, or why it cannot be read, as early as batching allows."""
        each_ones_steps = (self._steps(recording, sample_rate) for recording in recordings)
        assembly = Assembly(self.nbest, keeps_graphs=self.keeps_graphs)
        for step in self._decoded(each_ones_steps):
            if isinstance(step, DecodedPiece):
                assembly.add(step)
                continue
            outcome = step.outcome or assembly.transcript()
            yield outcome if isinstance(outcome, FileError) else dataclasses.replace(outcome, id=step.id)
            assembly = Assembly(self.nbest, keeps_graphs=self.keeps_graphs)

    def share_of(self, source: Source) -> list[DecodedPiece]:
        """Return the pieces of `source.share`, for another process to assemble."""
        pieces = []
        for step in self._decoded([self._steps(source, None)]):
            if isinstance(step, DecodedPiece):
                pieces.append(step.detached(keeps_graph=self.keeps_graphs or step.overlaps))
            elif isinstance(step.outcome, FileError):
                raise step.outcome
        return pieces

    def _steps(self, recording: object, sample_rate: int | None) -> Iterator[Piece | _End]:
        source = recording if isinstance(recording, Source) else None
        name = source.id if source else None
        try:
            if source and source.refusal:
                raise source.refusal
            if source and (source.matrix is not None or not self.model):
                yield _End(name, self._decode_matrix(source))
            else:
                yield from self._pieces(recording, sample_rate)
                yield _End(name)
        except FileError as error:
            yield _End(name, error)

    def _pieces(self, recording: object, sample_rate: int | None) -> Iterator[Piece]:
        assert self.model
        rate = self.model.sample_rate
        if isinstance(recording, Source) and recording.share:
            numbered = enumerate(recording.share.pieces, recording.share.first)
        else:
            numbered = enumerate(cut_into_pieces(audio_blocks(recording, sample_rate, rate), rate))
        for number, piece in numbered:
            if number == 0 and self.model.is_wide_band and is_narrow_band(piece.samples, rate):
                name = recording if isinstance(recording, Source) else "a recording"
                cause = "it has nothing above 4 kHz, like telephone audio, but the model is wide-band"
                warnings.warn(f"{name}: {cause}", TorchdecodeWarning, stacklevel=2)
            yield _pinned(piece) if self.model.device.type == "cuda" else piece

    def _decode_matrix(self, source: Source) -> Transcript:
        if source.matrix is None:
            raise source.error("it is audio, which needs a model; tokens are for scores")
        scores = read_matrix(source)[None].to(self.model.device if self.model else "cpu")
        try:
            batch = self.runner.checked(scores, None)
        except ArgumentError as error:
            raise source.error(str(error)) from None
        return self.runner.decode(batch, self.hotwords, self.nbest)[0]

    def _decoded(self, each_ones_steps: Iterable[Iterator[Piece | _End]]) -> Iterator[DecodedPiece | _End]:
        device = self.model.device if self.model else torch.device("cpu")
        batch_size = self.runner.batch_size(device) if self.model else 1
        pieces_at_once = batch_size * _BATCHES_READ_AHEAD if batch_size > 1 else 1
        if device.type == "cpu":
            steps = (step for own in each_ones_steps for step in own)
        else:  # The next are read while the device works.
            steps = read_ahead(each_ones_steps, max(_STEPS_FOR_A_RECORDING * pieces_at_once, _LEAST_READ_AHEAD))
        with closing(steps):
            for group in _groups(steps, pieces_at_once):
                transcripts = iter(self._decode([step for step in group if isinstance(step, Piece)]))
                for step in group:
                    yield _with_transcript(step, next(transcripts)) if isinstance(step, Piece) else step

    @torch.inference_mode()
    def _decode(self, pieces: list[Piece]) -> list[Transcript]:
        model = self.model
        if not (pieces and model):
            return []
        return self.runner.score_and_decode(
            lambda items: model.score_lazily([pieces[item].samples for item in items]),
            [len(piece.samples) / model.sample_rate for piece in pieces],
            model.device,
            model.profile.bytes_per_second,
            self.hotwords,
            self.nbest,
        )


def _groups(steps: Iterable[Piece | _End], size: int) -> Iterator[list[Piece | _End]]:
    """Gather `size` pieces, of one recording or of many. An end that waits for no piece goes on at once."""
    group: list[Piece | _End] = []
    pieces = 0
    for step in steps:
        group.append(step)
        pieces += isinstance(step, Piece)
        if pieces in (0, size) or len(group) == _STEPS_FOR_A_RECORDING * size:
            yield group
            group, pieces = [], 0
    yield group


def _with_transcript(piece: Piece, transcript: Transcript) -> DecodedPiece:
    return DecodedPiece(transcript, piece.start, piece.recording_end, piece.cut, piece.overlaps)


def _pinned(piece: Piece) -> Piece:
    """CUDA can then fetch the samples by itself."""
    return piece._replace(samples=torch.from_numpy(piece.samples).pin_memory().numpy())
