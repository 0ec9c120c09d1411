"""Speaker adaptation: from one speaker's recordings to the fMLLR and MLLR transforms that make a GMM fit them."""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchdecode.acoustic.features.front_end import affine
from torchdecode.acoustic.hmm.adaptation import write_adaptation
from torchdecode.acoustic.hmm.gaussians import DiagonalMixtures
from torchdecode.acoustic.hmm.model import Adaptation
from torchdecode.acoustic.load import gmm_digest, load_gmm
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.kernels.gpu import find_training_device
from torchdecode.base.storage.arrays import check_output
from torchdecode.language.grammar.files import GrammarSource
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.look_up import pronounce
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.config import Config
from torchdecode.recognition.decoder import Decoder, decode_scores, decoder_for
from torchdecode.search.forced.align import force_align, text_graph
from torchdecode.search.forced.text_graph import NO_WORD
from torchdecode.search.setting_types import HmmSettings
from torchdecode.training.corpus import Recording, Track, pair_up, read_samples, too_short, untracked, warn_of_skipping
from torchdecode.training.mllr import FmllrCounts, mean_steps

_PASSES = 4  # Each decodes or aligns the speech again, with the transform so far.
_ESTIMATES = 6  # For each alignment.
_PAUSE_WEIGHT = 0.1  # Pauses say little about a speaker, and there can be many.
_LEAST_FRAMES = 100  # With less speech, a transform would fit the words and not the speaker.
_BLOCK_FRAMES = 8192  # Counted at once, to bound the memory.


def adapt(
    audio: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    text: PathLike | None = None,
    model: PathLike = DEFAULT,
    lexicon: PathLike | None = None,
    lm: PathLike | LanguageModel | None = None,
    grammar: GrammarSource | None = None,
    device: str | torch.device = "cpu",
    **settings: Unpack[HmmSettings],
) -> None:
    """Write a file for `Recognizer.load(adaptation=...)`, from files, folders or manifests of one speaker's recordings.

    text: their transcripts. Without it the recordings are decoded, as by `Recognizer.load` with the other arguments.
    """
    if not (files := find_sources(audio)):
        raise ArgumentError("adaptation needs one or more recordings")
    Adapter(model, device, lexicon, Decoding(lm, grammar, settings)).run(files, text, output, untracked)


class Decoding(NamedTuple):
    """How recordings without transcripts are decoded."""

    lm: PathLike | LanguageModel | None
    grammar: GrammarSource | None
    settings: Mapping[str, Any]


class _Speech(NamedTuple):
    source: Source
    words: list[SpokenWord]  # Empty if they are to be decoded.
    features: Tensor  # (frame, feature)


class _Aligned(NamedTuple):
    features: Tensor  # (frame, feature), as they were
    states: Tensor  # (frame,)
    weights: Tensor  # (frame,)


class Adapter:
    def __init__(
        self, model: PathLike, device: str | torch.device, lexicon: PathLike | None, decoding: Decoding
    ) -> None:
        self._name = model
        self._lexicon = lexicon
        self._decoding = decoding
        self._model = load_gmm(model).to(find_training_device(device))
        if not hasattr(self._model.emissions, "feature_gradient"):
            raise ArgumentError(f"adaptation needs Gaussians, but {model} has VQ emissions")
        self._pronouncer = load_pronouncer(self._model.topology, self._model.find_lexicon(lexicon))

    @torch.inference_mode()
    def run(self, files: list[Source], text: PathLike | None, output: PathLike, track: Track) -> None:
        path = check_output(output)
        lm, grammar, settings = self._decoding
        if text is None:
            decoder = decoder_for(self._model, Config(lexicon=self._lexicon, lm=lm, grammar=grammar, settings=settings))
            recordings = [Recording(file, []) for file in files]
        elif lm is not None or grammar is not None or settings:
            given = next(iter(settings), "an LM or a grammar")
            raise ArgumentError(f"with transcripts nothing is decoded, so {given} would have no effect")
        else:
            decoder = None
            recordings = pair_up(files, Path(text), self._pronouncer)
        speech = self._read(recordings, track)

        transform = FmllrCounts(self._model.front_end.size).identity.float().to(self._model.device)
        for number in range(1, _PASSES + 1):
            aligned = []
            for recording in track(list(speech.values()), len(speech), f"Pass {number} of {_PASSES}"):
                if found := self._align(recording.features, transform, recording.words, decoder):
                    aligned.append(found)
                elif not decoder:
                    warn_of_skipping(recording.source, too_short(recording.words))
                    del speech[recording.source]
            blocks = self._in_blocks(aligned, Path(files[0].path).parent)
            transform = self._estimate(blocks, transform)
        write_adaptation(path, gmm_digest(self._name), Adaptation(transform, self._mean_steps(blocks, transform)))

    def _read(self, recordings: list[Recording], track: Track) -> dict[Source, _Speech]:
        speech = {}
        for source, words in track(recordings, len(recordings), "Reading"):
            samples = read_samples(source, self._model.sample_rate)
            if samples is not None:
                speech[source] = _Speech(source, words, self._model.score_lazily([samples]).inputs[0])
        return speech

    def _in_blocks(self, aligned: list[_Aligned], folder: Path) -> list[_Aligned]:
        frames = sum(float(one.weights.sum()) for one in aligned)
        if frames < _LEAST_FRAMES:
            seconds = frames * self._model.frame_seconds
            raise FileError(folder, f"only {seconds:.1f} s of speech can be used, too little to adapt to")
        features, states, weights = (torch.cat(field).split(_BLOCK_FRAMES) for field in zip(*aligned, strict=True))
        return list(map(_Aligned, features, states, weights))

    def _align(
        self, features: Tensor, transform: Tensor, words: list[SpokenWord], decoder: Decoder | None
    ) -> _Aligned | None:
        """Words that were decoded count by their confidences."""
        scores = ScoreBatch(affine(features, transform)[None], [len(features)], self._model.score)
        confidences = [1.0] * len(words)
        if decoder:
            heard = decode_scores(decoder, scores)[0].words
            if not heard:
                return None
            words = pronounce([word.word for word in heard], self._pronouncer)
            confidences = [word.confidence for word in heard]
        path = force_align(text_graph(self._model.topology, words), scores)
        if path is None:
            return None
        weights = [_PAUSE_WEIGHT if owner.word == NO_WORD else confidences[owner.word] for owner in path.owners]
        states = torch.tensor(path.columns, dtype=torch.int64, device=features.device)
        return _Aligned(features, states, features.new_tensor(weights))

    def _estimate(self, blocks: list[_Aligned], transform: Tensor) -> Tensor:
        emissions: Any = self._model.emissions
        for _ in range(_ESTIMATES):
            counts = FmllrCounts(len(transform))
            for features, states, weights in blocks:
                counts.add(
                    features, transform, emissions.feature_gradient(affine(features, transform), states), weights
                )
            transform = counts.solve(transform)
        return transform

    def _mean_steps(self, blocks: list[_Aligned], transform: Tensor) -> Tensor:
        mixtures = self._model.emissions
        if not isinstance(mixtures, DiagonalMixtures):
            return torch.zeros(0)
        counts = (mixtures.count(affine(features, transform), states, weights) for features, states, weights in blocks)
        phones = self._model.codebook_phones(mixtures)
        return mean_steps(mixtures, functools.reduce(torch.add, counts), phones, len(self._model.topology.phones))
