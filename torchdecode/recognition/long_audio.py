"""Takes recordings of any length, or their scores, through a model and a decoder, in batches and in order."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch

from torchdecode.acoustic.load import Model
from torchdecode.audio.pieces import Piece, cut_into_pieces, is_narrow_band
from torchdecode.audio.read import audio_blocks
from torchdecode.audio.sources.matrices import read_matrix
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.language.hotwords import Hotword
from torchdecode.recognition.decoder import Decoder
from torchdecode.results.joining import Joiner
from torchdecode.results.records import Transcript

_BATCHES_READ_AHEAD = 8  # Pieces are sorted by length within this many batches.


class _End(NamedTuple):
    """Follows a recording's pieces. Without an outcome, they make the transcript."""

    id: str | None
    outcome: Transcript | FileError | None = None


@dataclasses.dataclass(frozen=True)
class Transcription:
    model: Model | None  # Without one, only scores can be decoded.
    decoder: Decoder
    hotwords: tuple[Hotword, ...] = ()
    nbest: int = 1
    keeps_graphs: bool = True

    def each(self, recordings: Iterable[object], sample_rate: int | None = None) -> Iterator[Transcript | FileError]:
        """Yield each recording's transcript, or why it cannot be read, as early as batching allows."""
        first: tuple[Piece, Transcript] | None = None
        joiner, duration = None, 0.0
        for step in self._decoded(one for recording in recordings for one in self._steps(recording, sample_rate)):
            if isinstance(step, _End):
                outcome = step.outcome or (joiner.transcript() if joiner else first and first[1])
                assert outcome
                if isinstance(outcome, Transcript):
                    outcome = dataclasses.replace(outcome, id=step.id, duration=duration or outcome.duration)
                yield outcome
                first, joiner, duration = None, None, 0.0
                continue
            piece, transcript = step
            duration = piece.recording_end
            if not (joiner or first or piece.start):  # If it stays the only one, it is the result as it is.
                first = step
                continue
            joiner = joiner or Joiner(self.nbest, keeps_graphs=self.keeps_graphs)
            for piece, transcript in filter(None, (first, step)):
                joiner.add(transcript, piece.start, piece.cut)
            first = None

    def _steps(self, recording: object, sample_rate: int | None) -> Iterator[Piece | _End]:
        source = recording if isinstance(recording, Source) else None
        name = source and source.id
        try:
            if source and not source.refusal and (source.matrix is not None or not self.model):
                yield _End(name, self._decode_matrix(source))
                return
            rate = self.model.sample_rate if self.model else 0
            for number, piece in enumerate(cut_into_pieces(audio_blocks(recording, sample_rate, rate), rate)):
                if not number and self.model and self.model.is_wide_band and is_narrow_band(piece.samples, rate):
                    cause = "it has nothing above 4 kHz, like telephone audio, but the model is wide-band"
                    warnings.warn(f"{source or 'a recording'}: {cause}", TorchdecodeWarning, stacklevel=2)
                yield piece
            yield _End(name)
        except FileError as error:
            yield _End(name, error)

    def _decode_matrix(self, source: Source) -> Transcript:
        if source.matrix is None:
            raise source.error("it is audio, which needs a model; tokens are for scores")
        scores = read_matrix(source)[None].to(self.model.device if self.model else "cpu")
        try:
            batch = self.decoder._checked(scores, None)
        except ArgumentError as error:
            raise source.error(str(error)) from None
        return self.decoder._decode_in_batches(batch.select, batch.lengths, batch.device, self.hotwords, self.nbest)[0]

    def _decoded(self, steps: Iterator[Piece | _End]) -> Iterator[tuple[Piece, Transcript] | _End]:
        size = self.decoder._batch_size(self.model.device) if self.model else 1
        while group := list(itertools.islice(steps, 2 * size * _BATCHES_READ_AHEAD if size > 1 else 1)):
            transcripts = iter(self._decode([step for step in group if isinstance(step, Piece)]))
            yield from ((step, next(transcripts)) if isinstance(step, Piece) else step for step in group)

    @torch.inference_mode()
    def _decode(self, pieces: list[Piece]) -> list[Transcript]:
        if not (pieces and (model := self.model)):
            return []
        return self.decoder._decode_in_batches(
            lambda items: model.score_lazily([pieces[item].samples for item in items]),
            [len(piece.samples) for piece in pieces],
            model.device,
            self.hotwords,
            self.nbest,
        )
