"""From audio to words."""

import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from torchdecode.acoustic.ctc.given import GivenTokens, given_model
from torchdecode.acoustic.live import block_frames
from torchdecode.acoustic.load import load_gmm, load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import Audio, as_samples, audio_blocks
from torchdecode.audio.samples import Resampler, Samples, without_offset
from torchdecode.audio.sources import each_recording, find_sources
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, DEFAULT_PAUSE, PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.language.grammar.files import GrammarSource
from torchdecode.language.hotwords import Hotwords, parse_hotwords
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.decoder import Decoder, phone_runner_for, runner_for
from torchdecode.recognition.long_audio import Transcription
from torchdecode.recognition.streaming import Feed, Stream
from torchdecode.results.records import Transcript
from torchdecode.search.keywords import CtcSettings, SearchSettings
from torchdecode.search.options import BeamOptions

_LONGEST_PLOT = 60  # Seconds.


class Recognizer:
    """An acoustic model and a decoder for its scores. Make one with `load` or `ctc`. Threads can share it."""

    def __init__(self, model: AcousticModel, decoder: Decoder) -> None:
        self.model = model
        self.decoder = decoder

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        encoder: PathLike | None = None,
        language: str | None = None,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        adaptation: PathLike | None = None,
        coarse_model: PathLike | None = None,
        phones: bool = False,
        search: str = "beam",
        engine: str = "auto",
        device: str | torch.device = "cpu",
        batch_size: int | None = None,
        **settings: Unpack[SearchSettings],
    ) -> "Recognizer":
        """Load "en-us", "en-us-neural", a checkpoint, a Sphinx folder, or a Hugging Face CTC model by name or folder.

        encoder: a folder with a neural model's encoder, in place of the one that it names. Other weights are refused.
        language: for a CTC model such as MMS, which has a vocabulary and an adapter for each.
        lm: by default the one that comes with a CTC model, if any. "none" leaves that out.
        adaptation: a file that `torchdecode.adapt` made for this HMM.
        coarse_model: a cheaper HMM with the same phones, for the first pass of the two-pass search.
        phones: decode phones in place of words. The LM is then one of phones: by default PocketSphinx's, if it fits.
        device: "cpu", "cuda", "mps" or another that torch has.

        The rest is as for `Decoder.hmm` and `Decoder.ctc`.
        """
        if coarse_model is not None and search != "two-pass":
            raise ArgumentError(f"a coarse model is for the two-pass search, but the search is {search}")
        if phones and (lexicon is not None or grammar is not None):
            raise ArgumentError("phones are decoded without a lexicon or a grammar")
        found = find_device(device)
        needs_gaussians = adaptation is not None or coarse_model is not None
        if needs_gaussians and (encoder or language):
            raise ArgumentError(
                "an encoder or a language is for a neural model, which takes no adaptation and no coarse model"
            )
        loaded = load_gmm(model, adaptation, coarse_model) if needs_gaussians else load_model(model, encoder, language)
        make_runner = phone_runner_for if phones else partial(runner_for, lexicon=lexicon, grammar=grammar)
        runner = make_runner(loaded, lm=lm, search=search, engine=engine, batch_size=batch_size, settings=settings)
        return cls(loaded.to(found), Decoder(runner))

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
        runner = runner_for(
            loaded,
            lexicon=lexicon,
            lm=lm,
            grammar=grammar,
            search=search,
            engine=engine,
            batch_size=batch_size,
            settings=settings,
        )
        return cls(loaded if device is None else loaded.to(find_device(device)), Decoder(runner))

    def transcribe(
        self,
        audio: Audio | Iterable[Audio],
        *,
        sample_rate: int | None = None,
        channel: int | None = None,
        hotwords: Hotwords | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Return one transcript for each recording, in order. A file that cannot be read raises FileError.

        audio: one or several paths of files, folders or manifests; open files, or their bytes; or samples (sample,)
            or (channel, sample), as floats between -1 and 1 or int16.
        sample_rate: of the samples, in Hz. Files state their own.
        channel: from 0. By default they are mixed.
        hotwords, nbest: as for `Decoder.decode`.
        """
        transcription = Transcription(self.model, self.decoder.runner, parse_hotwords(hotwords), nbest)
        transcripts = []
        for result in transcription.each(each_recording(audio, channel), sample_rate):
            if isinstance(result, FileError):
                raise result
            transcripts.append(result)
        return transcripts

    def stream(
        self, sample_rate: int, *, pause: float = DEFAULT_PAUSE, hotwords: Hotwords | None = None, nbest: int = 1
    ) -> Stream:
        """Begin to decode mono samples that arrive in pieces. The rest is as for `Decoder.stream`."""
        resampler = Resampler(sample_rate, self.model.sample_rate)

        def prepare(piece: object) -> Samples:
            return resampler.convert(as_samples(np.empty(0) if piece is None else piece), last=piece is None)

        feed = Feed(prepare, self.model.live_scorer(), stride=block_frames(self.model.frame_seconds))
        return self.decoder.runner.stream(feed, pause, parse_hotwords(hotwords), nbest)

    def plot(
        self, file: PathLike, output: PathLike, *, start: float = 0.0, seconds: float = 10.0, channel: int | None = None
    ) -> None:
        """Draw how up to 60 `seconds` of a recording are decoded, to a .png, .svg or .pdf file."""
        from torchdecode.recognition import plotting

        plotting.check_picture(Path(output))
        if not (0 <= start < math.inf and 0 < seconds <= _LONGEST_PLOT):
            raise ArgumentError(f"start must be from 0, and seconds at most {_LONGEST_PLOT}; got {start} and {seconds}")
        if self.decoder.runner.options.SEARCH != BeamOptions.SEARCH:
            raise ArgumentError("a plot shows the effort of the beam search, so it needs that search")
        source, *others = find_sources(file, channel)
        if others:
            raise FileError(file, f"it has {1 + len(others)} recordings, and a plot shows one")
        samples = _excerpt(source, start, seconds, self.model.sample_rate)
        plotting.draw(self.model, self.decoder.runner, samples, start, source.id, Path(output))


def _excerpt(source: Source, start: float, seconds: float, sample_rate: int) -> Samples:
    first = source.start + start
    later = source._replace(start=first, end=source.end and max(source.end, first))
    wanted = round(seconds * sample_rate)
    samples = np.empty(0, np.float32)
    for block in audio_blocks(later, None, sample_rate):
        samples = np.concatenate([samples, block])[:wanted]
        if len(samples) == wanted:
            break
    if not len(samples):
        raise source.error("there is no audio to draw")
    return without_offset(samples)
