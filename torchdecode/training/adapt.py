"""From one speaker's recordings to transforms that make an HMM fit them better."""

import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdecode.acoustic.features.front_end import affine
from torchdecode.acoustic.hmm.adaptation import write_adaptation
from torchdecode.acoustic.hmm.gaussians import DiagonalMixtures
from torchdecode.acoustic.hmm.model import Adaptation, GmmModel
from torchdecode.acoustic.load import load_hmm, model_digest
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.base.storage.arrays import check_output
from torchdecode.language.grammar.files import GrammarSource
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.look_up import pronounce
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.decoder import Decoder
from torchdecode.search.forced.hmm import SentenceGraph
from torchdecode.search.forced.times import NO_WORD
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass
from torchdecode.training.corpus import Recording, Track, pair_up, read_samples, too_short, warn_of_skipping
from torchdecode.training.mllr import FmllrCounts, mean_steps

_PASSES = 4  # Each decodes or aligns the speech again, with the transform so far.
_ESTIMATES = 6  # For each alignment.
_PAUSE_WEIGHT = 0.1  # Pauses say little about a speaker, and there can be many.
_LEAST_FRAMES = 100
_BLOCK_FRAMES = 8192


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
) -> None:
    """Write a file for `Recognizer.load(adaptation=...)`, from files, folders or manifests of one speaker's recordings.

    text: their transcripts. Without it the recordings are decoded, as by `Recognizer.load` with the other arguments.
    """
    if not (files := find_sources(audio)):
        raise ArgumentError("adaptation needs one or more recordings")
    Adapter(model, device, lexicon, lm=lm, grammar=grammar).run(files, text, output, lambda items, *_: items)


class _Aligned(NamedTuple):
    features: Tensor  # (frame, feature), as they were
    states: Tensor  # (frame,)
    weights: Tensor  # (frame,)


class Adapter:
    def __init__(self, model: PathLike, device: str | torch.device, lexicon: PathLike | None, **language: Any) -> None:
        self._name, self._lexicon, self._language = model, lexicon, language
        self._model: GmmModel = load_hmm(model).to(find_device(device))
        if not hasattr(self._model.emissions, "feature_gradient"):
            raise ArgumentError(f"adaptation needs Gaussians, but {model} has VQ emissions")
        self._pronouncer = load_pronouncer(self._model.topology, self._model.find_lexicon(lexicon))

    @torch.inference_mode()
    def run(self, files: list[Source], text: PathLike | None, output: PathLike, track: Track) -> None:
        path, model = check_output(output), self._model
        if text is not None and any(one is not None for one in self._language.values()):
            raise ArgumentError("with transcripts nothing is decoded, so an LM or a grammar would have no effect")
        decoder = None if text else Decoder.hmm(model, lexicon=self._lexicon, **self._language)
        recordings = pair_up(files, Path(text), self._pronouncer) if text else [Recording(one, []) for one in files]
        features = {
            file: (model.score_lazily([samples]).inputs[0], words)
            for file, words in track(recordings, len(recordings), "Reading")
            if (samples := read_samples(file, model.sample_rate)) is not None
        }
        transform = FmllrCounts(model.front_end.size).identity.float().to(model.device)
        for number in range(1, _PASSES + 1):
            aligned = []
            for file, (own, words) in track(list(features.items()), len(features), f"Pass {number} of {_PASSES}"):
                if found := self._align(own, transform, words, decoder):
                    aligned.append(found)
                elif not decoder:
                    warn_of_skipping(file, too_short(words))
                    del features[file]
            if (frames := sum(float(one.weights.sum()) for one in aligned)) < _LEAST_FRAMES:
                seconds = frames * model.frame_seconds
                raise FileError(
                    Path(files[0].path).parent, f"only {seconds:.1f} s of speech can be used, too little to adapt to"
                )
            parts = (torch.cat(part).split(_BLOCK_FRAMES) for part in zip(*aligned, strict=True))
            blocks = list(map(_Aligned, *parts))
            transform = self._estimate(blocks, transform)
        write_adaptation(path, model_digest(self._name), Adaptation(transform, self._mean_steps(blocks, transform)))

    def _align(
        self, features: Tensor, transform: Tensor, words: list[SpokenWord], decoder: Decoder | None
    ) -> _Aligned | None:
        """Words that were decoded count by their confidences."""
        scores = ScoreBatch(affine(features, transform)[None], [len(features)], self._model.score)
        confidences = [1.0] * len(words)
        if decoder:
            heard = decoder._decode_in_batches(scores.select, scores.lengths, scores.device, (), 1)[0].words
            words, confidences = pronounce([one.word for one in heard], self._pronouncer), [w.confidence for w in heard]
        sentence = SentenceGraph(self._model.topology, words)
        forward = ForwardPass(Graphs.pad([sentence.graph]), scores, log_sum=False)
        if forward.score.item() == -math.inf or (decoder and not words):
            return None
        weights = [_PAUSE_WEIGHT if place.word == NO_WORD else confidences[place.word] for place in sentence.places]
        path = forward.best_path()[0]
        return _Aligned(features, path.new_tensor(sentence.graph.labels)[path], features.new_tensor(weights)[path])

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
        if not isinstance(mixtures := self._model.emissions, DiagonalMixtures):
            return torch.zeros(0)
        counts = (mixtures.count(affine(features, transform), states, weights) for features, states, weights in blocks)
        phones = self._model.codebook_phones(mixtures)
        return mean_steps(mixtures, functools.reduce(torch.add, counts), phones, len(self._model.topology.phones))
