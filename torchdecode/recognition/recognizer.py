"""From audio to words."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial
from typing import Any, NamedTuple, Unpack

import torch

from torchdecode.acoustic.ctc.given import GivenTokens, given_model
from torchdecode.acoustic.live import ConvertingScorer, SampleFrames, block_frames
from torchdecode.acoustic.load import load_gmm, load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.channels import Channels
from torchdecode.audio.pieces import Piece, cut_into_pieces, is_narrow_band
from torchdecode.audio.read import Audio, LiveAudio, audio_blocks
from torchdecode.audio.samples import Samples
from torchdecode.audio.sources import each_recording
from torchdecode.audio.sources.source import Held, Share, Source, chosen_channel
from torchdecode.base.defaults import DEFAULT, DEFAULT_PAUSE, DEFAULT_THRESHOLD, EACH, Channel, PathLike
from torchdecode.base.errors import ArgumentError, FileError, warn
from torchdecode.base.kernels.gpu import find_device
from torchdecode.base.read_ahead import read_ahead
from torchdecode.language.grammar.files import GrammarSource
from torchdecode.language.hotwords import Hotword, Hotwords, Keywords, parse_hotwords, parse_keywords
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.calls import of_a_call
from torchdecode.recognition.config import Config
from torchdecode.recognition.decoder import (
    Decoder,
    Recordings,
    batch_size,
    check_request,
    decode_matrix,
    decode_recordings,
    decoder_for,
    start_stream,
)
from torchdecode.recognition.rehearing import STEP_SECONDS, Rehearing
from torchdecode.recognition.spotter import check_threshold, spotter_for
from torchdecode.recognition.streaming import Endpointer, Stream
from torchdecode.recognition.waking import WakingStream
from torchdecode.results.records import Transcript
from torchdecode.results.stitching import DecodedPiece, RecordingStitcher
from torchdecode.search.core.result import Request
from torchdecode.search.setting_types import CtcSettings, SearchSettings

_BATCHES_READ_AHEAD = 4  # Pieces are sorted by length within this many batches, while as many more are read.
_STEPS_FOR_A_RECORDING = 2  # Usually: one piece, and its end.
_LEAST_READ_AHEAD = 8  # Steps.


class _End(NamedTuple):
    """Follows a recording's pieces. Without an outcome, they make the transcript."""

    id: str | None
    outcome: Transcript | FileError | None = None
    channel: int | None = None  # The one that they are of,
    channels: Channels | None = None  # and all of them, if each is heard in turn.


class Recognizer:
    """An acoustic model and a decoder for its scores. Make one with `load` or `ctc`. Threads can share it."""

    def __init__(self, model: AcousticModel, decoder: Decoder, *, keeps_graphs: bool = True) -> None:
        """keeps_graphs: of a long recording's pieces, which takes time and memory."""
        self.model = model
        self.decoder = decoder
        self._keeps_graphs = keeps_graphs

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        encoder: PathLike | None = None,
        language: str | None = None,
        precision: str | None = None,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        adaptation: PathLike | None = None,
        coarse_model: PathLike | None = None,
        phones: bool = False,
        search: str | None = None,
        preset: str | None = None,
        engine: str = "auto",
        device: str | torch.device = "cpu",
        batch_size: int | None = None,
        **settings: Unpack[SearchSettings],
    ) -> "Recognizer":
        """Load "en-us", "en-us-neural", "en-us-large", a checkpoint, a Sphinx folder, or a Hugging Face model.

        model: of the last kind, a Parakeet or any CTC model, by name or folder.
        encoder: a folder with a neural model's encoder, in place of the one that it names. Other weights are refused.
        language: keeps a Parakeet model to its alphabet, or picks the vocabulary and adapter of one such as MMS.
        precision: of a Parakeet model or a neural checkpoint: "int8", "float32", "bfloat16" or "float16". By default
            it is int8 on a CPU, and half precision on a GPU.
        lm: by default the one that comes with a CTC model, if any. "none" leaves that out.
        adaptation: a file that `torchdecode.adapt` made for this HMM.
        coarse_model: a cheaper HMM with the same phones, for the first pass of the two-pass search.
        phones: decode phones in place of words. The LM is then one of phones: by default PocketSphinx's, if it fits.
        search: by default "beam". A transducer takes "greedy" wherever there is no LM, grammar, setting, hotword or
            N-best list.
        device: "cpu", "cuda", "mps" or another that torch has.

        The rest is as for `Decoder.hmm` and `Decoder.ctc`.
        """
        config = Config(
            model=model,
            encoder=encoder,
            language=language,
            precision=precision,
            lexicon=lexicon,
            lm=lm,
            grammar=grammar,
            adaptation=adaptation,
            coarse_model=coarse_model,
            phones=phones,
            search=search,
            preset=preset,
            engine=engine,
            device=device,
            batch_size=batch_size,
            settings=settings,
        )
        return cls(*load_parts(config))

    @classmethod
    def ctc(
        cls,
        model: Any,
        tokens: GivenTokens | None = None,
        sample_rate: int | None = None,
        *,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        lexicon: PathLike | None = None,
        blank: str | int | None = None,
        separator: str | int | None = None,
        search: str = "beam",
        preset: str | None = None,
        engine: str = "auto",
        device: str | torch.device | None = None,
        batch_size: int | None = None,
        **settings: Unpack[CtcSettings],
    ) -> "Recognizer":
        """Wrap your own CTC network, or one of torchaudio's pipeline bundles, which has its own tokens and rate.

        model: a module or a function from samples (batch, sample), and their lengths if it takes them, to logits
            (batch, frame, token), or to those and their lengths. A module is put in evaluation mode.
        sample_rate: that it hears, by default 16,000.
        device: by default the module's own.

        The rest is as for `Decoder.ctc`.
        """
        loaded = given_model(model, tokens, sample_rate, blank, separator)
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
        return cls(loaded if device is None else loaded.to(find_device(device)), decoder_for(loaded, config))

    @property
    def settings(self) -> Mapping[str, Any]:
        """Those of its decoder."""
        return self.decoder.settings

    def transcribe(
        self,
        audio: Audio | Iterable[Audio],
        *,
        sample_rate: int | None = None,
        channel: Channel = None,
        hotwords: Hotwords | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Return one transcript for each recording, in order. A file that cannot be read raises FileError.

        audio: one or several paths of files, folders or manifests; open files, or their bytes; samples (sample,)
            or (channel, sample), as floats between -1 and 1 or int16; or items of a Hugging Face dataset.
        sample_rate: of the samples, in Hz. Files state their own.
        channel: from 0, or "each" to hear them apart and give every word its `channel`. By default they are mixed.
        hotwords, nbest: as for `Decoder.decode`.
        """
        return list(
            self.transcribe_each(audio, sample_rate=sample_rate, channel=channel, hotwords=hotwords, nbest=nbest)
        )

    def transcribe_each(
        self,
        audio: Audio | Iterable[Audio | Source],
        *,
        sample_rate: int | None = None,
        channel: Channel = None,
        hotwords: Hotwords | None = None,
        nbest: int = 1,
    ) -> Iterator[Transcript]:
        """Like `transcribe`, but lazy: it reads no more than a few batches beyond what has been asked for.

        After a FileError, `next` goes on with the following recording.
        """
        parsed = check_request(self.decoder, hotwords, nbest)
        recordings = each_recording(audio, channel, may_be_each=True)
        each_ones_steps = (self._steps(one, sample_rate, parsed, nbest) for one in recordings)
        return map(_raise_if_error, self._stitched(self._decoded(each_ones_steps, parsed, nbest), nbest))

    def stream(
        self, sample_rate: int, *, pause: float = DEFAULT_PAUSE, hotwords: Hotwords | None = None, nbest: int = 1
    ) -> Stream:
        """Begin to decode samples or 16-bit PCM bytes that arrive in pieces. The rest is as for `Decoder.stream`."""
        return self._stream(sample_rate, pause, hotwords, nbest)

    def stream_after(
        self,
        keywords: Keywords,
        sample_rate: int,
        *,
        threshold: float = DEFAULT_THRESHOLD,
        pause: float = DEFAULT_PAUSE,
        hotwords: Hotwords | None = None,
        nbest: int = 1,
    ) -> WakingStream:
        """Like `stream`, but only the utterance after each wake phrase is decoded. Those are as for `Spotter.load`."""
        check_threshold(threshold)
        space, rate = self.decoder.space, self.model.sample_rate
        pronouncer = Pronouncer(self.model.units, space.pronouncer.lexicon)
        spotter = spotter_for(self.model, pronouncer, parse_keywords(keywords), threshold)
        start = partial(self._stream, rate, pause, parse_hotwords(hotwords), nbest)
        start(0.0).close()  # It checks the arguments.
        return WakingStream(spotter.stream(rate), start, LiveAudio(sample_rate, rate), rate)

    def plot(
        self, file: PathLike, output: PathLike, *, start: float = 0.0, seconds: float = 10.0, channel: int | None = None
    ) -> None:
        """Draw how up to 60 `seconds` of a recording are decoded, to a .png, .svg or .pdf file."""
        from torchdecode.recognition.pictures import draw_decoding

        draw_decoding(self._suited_model(), self.decoder, file, output, start=start, seconds=seconds, channel=channel)

    def _suited_model(self) -> AcousticModel:
        """Commands are short phrases."""
        return self.model.for_short_phrases() if self.decoder.space.grammar else self.model

    def _stream(
        self, sample_rate: int, pause: float, hotwords: Hotwords | None, nbest: int, start: float = 0.0
    ) -> Stream:
        model, convert = self._suited_model(), LiveAudio(sample_rate, self.model.sample_rate).convert
        if not model.hears_utterances_whole:
            scorer = ConvertingScorer(convert, model.live_scorer(pause))
            return start_stream(self.decoder, scorer, block_frames(model.frame_seconds), pause, hotwords, nbest, start)
        parsed = check_request(self.decoder, hotwords, nbest)
        state = Rehearing(
            lambda samples: self._guesser.transcribe(samples, sample_rate=model.sample_rate)[0],
            lambda samples: self.transcribe(samples, sample_rate=model.sample_rate, hotwords=parsed, nbest=nbest)[0],
            model.sample_rate,
            model.hop,
            takes_context=not self.decoder.space.grammar,
        )
        scorer = ConvertingScorer(convert, SampleFrames(model.sample_rate, model.hop, STEP_SECONDS, pause))
        return Stream(state.begin, scorer, Endpointer(pause), Request(model.frame_seconds, nbest), ExitStack(), start)

    @cached_property
    def _guesser(self) -> "Recognizer":
        """It follows any speech, whatever the grammar."""
        return Recognizer(self.model, decoder_for(self.model, Config(search="greedy")))

    def _steps(
        self, recording: object, sample_rate: int | None, hotwords: tuple[Hotword, ...], nbest: int
    ) -> Iterator[Piece | _End]:
        source = recording if isinstance(recording, Source) else None
        name = source.id if source else None
        blocks = audio_blocks(recording, sample_rate, self.model.sample_rate)
        try:
            if source and (source.refusal or source.matrix is not None):
                yield _End(name, decode_matrix(self.decoder, source, self.model.device, hotwords, nbest))
            elif isinstance(recording, Source | Held) and recording.channel == EACH:
                if nbest > 1:
                    raise ArgumentError("the turns of several channels have no alternatives, so nbest must be 1")
                channels = Channels(blocks, self.model.sample_rate)
                for channel in range(channels.count):
                    yield from self._pieces(recording, channels.blocks(channel))
                    yield _End(name, None, channel, channels)
            else:
                yield from self._pieces(recording, blocks)
                yield _End(name, None, chosen_channel(recording))
        except FileError as error:
            yield _End(name, error)

    def _pieces(self, recording: object, blocks: Iterable[Samples]) -> Iterator[Piece]:
        rate = self.model.sample_rate
        if isinstance(recording, Source) and recording.share:  # It is heard on its own clock, and stitched elsewhere.
            numbered = enumerate(
                [Piece(one.samples, 0.0, 0.0) for one in recording.share.pieces], recording.share.first
            )
        else:
            numbered = enumerate(cut_into_pieces(blocks, rate, self.model.profile.piece_seconds))
        for number, piece in numbered:
            if number == 0 and self.model.is_wide_band and is_narrow_band(piece.samples, rate):
                name = recording if isinstance(recording, Source) else "a recording"
                warn(f"{name}: it has nothing above 4 kHz, like telephone audio, but the model is wide-band")
            yield _pinned(piece) if self.model.device.type == "cuda" else piece

    def _decoded(
        self, each_ones_steps: Iterable[Iterator[Piece | _End]], hotwords: tuple[Hotword, ...], nbest: int
    ) -> Iterator[DecodedPiece | _End]:
        pieces_at_once = group_size(self)
        if self.model.device.type == "cpu":
            steps = (step for own in each_ones_steps for step in own)
        else:  # The next are read while the device works.
            steps = read_ahead(each_ones_steps, max(_STEPS_FOR_A_RECORDING * pieces_at_once, _LEAST_READ_AHEAD))
        with closing(steps):
            for group in _groups(steps, pieces_at_once):
                samples = [step.samples for step in group if isinstance(step, Piece)]
                transcripts = iter(self._decode(samples, hotwords, nbest) if samples else ())
                for step in group:
                    yield DecodedPiece(next(transcripts), *step[1:]) if isinstance(step, Piece) else step

    @torch.inference_mode()
    def _decode(self, samples: list[Samples], hotwords: tuple[Hotword, ...], nbest: int) -> list[Transcript]:
        model = self._suited_model()
        recordings = Recordings(
            lambda items: model.score_lazily([samples[item] for item in items]),
            [len(one) / model.sample_rate for one in samples],
            model.device,
            model.profile.bytes_per_second,
            model.cpu_batch,
        )
        return decode_recordings(self.decoder, recordings, hotwords, nbest)

    def _stitched(self, steps: Iterable[DecodedPiece | _End], nbest: int) -> Iterator[Transcript | FileError]:
        stitcher = RecordingStitcher(nbest, keeps_graphs=self._keeps_graphs)
        sides: list[Transcript] = []
        for step in steps:
            if isinstance(step, DecodedPiece):
                stitcher.add(step)
                continue
            outcome = step.outcome or stitcher.transcript()
            stitcher = RecordingStitcher(nbest, keeps_graphs=self._keeps_graphs)
            if isinstance(outcome, FileError):
                yield outcome
            elif not step.channels:
                yield dataclasses.replace(outcome, id=step.id, channel=step.channel)
            elif len(sides := [*sides[: step.channel], outcome]) == step.channels.count:
                yield dataclasses.replace(of_a_call(sides, step.channels), id=step.id)


def load_parts(config: Config) -> tuple[AcousticModel, Decoder]:
    """Return what a recognizer is made of."""
    if config.needs_gaussians:
        device = find_device(config.device)
        model: AcousticModel = load_gmm(config.model, config.adaptation, config.coarse_model).to(device)
    else:
        model = load_model(config.model, config.encoder, config.language, config.precision, config.device)
    return model, decoder_for(model, config)


def group_size(recognizer: Recognizer) -> int:
    """Return how many pieces it takes before it decodes any."""
    size = batch_size(recognizer.decoder, recognizer.model.device)
    return size * _BATCHES_READ_AHEAD if size > 1 else recognizer.model.cpu_batch


def decode_pieces(
    recognizer: Recognizer, source: Source, pieces: Sequence[tuple[int, Piece]], **options: Any
) -> Iterator[DecodedPiece]:
    """Decode pieces that are stitched elsewhere. Each has its number in its recording, which `source` names."""
    heard = recognizer.transcribe_each(
        (source._replace(share=Share(number, (one,))) for number, one in pieces), **options
    )
    return (DecodedPiece(transcript, *piece[1:]) for (_, piece), transcript in zip(pieces, heard, strict=True))


def _raise_if_error(outcome: Transcript | FileError) -> Transcript:
    """`map` can go on after this raises, where a generator could not."""
    if isinstance(outcome, FileError):
        raise outcome
    return outcome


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


def _pinned(piece: Piece) -> Piece:
    """CUDA can then fetch the samples by itself."""
    return piece._replace(samples=torch.from_numpy(piece.samples).pin_memory().numpy())
