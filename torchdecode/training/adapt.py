"""Speaker adaptation: from one speaker's recordings to the affine maps under which a GMM finds them likeliest.

Those are fMLLR of the features (Gales), and MLLR of the means (Leggetter and Woodland).
"""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdecode.acoustic.features.front_end import affine
from torchdecode.acoustic.hmm.adaptation import write_adaptation
from torchdecode.acoustic.hmm.gaussians import DiagonalMixtures, FeatureGradient
from torchdecode.acoustic.hmm.model import Adaptation
from torchdecode.acoustic.load import gmm_digest, load_gmm
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.kernels.gpu import find_training_device
from torchdecode.base.kernels.products import matmul
from torchdecode.base.storage.arrays import check_output
from torchdecode.language.grammar.files import GrammarSource
from torchdecode.language.lexicon.look_up import pronounce
from torchdecode.language.lexicon.pronouncer import SpokenWord, load_pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.config import Config
from torchdecode.recognition.decoder import Decoder, decode_scores, decoder_for
from torchdecode.search.forced.text_graph import NO_WORD
from torchdecode.search.forced.window import force_align, text_graph
from torchdecode.search.setting_types import HmmSettings
from torchdecode.training.corpus import Recording, Track, pair_up, read_samples, too_short, untracked, warn_of_skipping

_PASSES = 4  # Each decodes or aligns the speech again, with the transform so far.
_ESTIMATES = 6  # For each alignment.
_PAUSE_WEIGHT = 0.1  # Pauses say little about a speaker, and there can be many.
_LEAST_FRAMES = 100  # With less speech, a transform would fit the words and not the speaker.
_BLOCK_FRAMES = 8192  # Counted at once, to bound the memory.
_PRIOR_FRAMES = 300.0  # The features as they are count as this many frames, so a little speech moves them little.
_PRIOR_PHONE_FRAMES = 150.0  # Likewise for each phone's means.
_SWEEPS = 20  # Over the rows of a transform, each of which depends on the others.
_RIDGE = 1e-4  # Keeps the equations of a phone that was never heard solvable.


class FmllrCounts:
    """Row `w` of a transform gains `w @ linear - w @ quadratic @ w / 2`, and the whole `frames * ln |det|`."""

    def __init__(self, size: int) -> None:
        self.identity = torch.eye(size, size + 1, dtype=torch.float64)
        self._linear = torch.zeros_like(self.identity)
        self.frames = 0.0
        self._quadratic = torch.zeros(size, size + 1, size + 1, dtype=torch.float64)

    def add(self, features: Tensor, transform: Tensor, feature_gradient: FeatureGradient, weights: Tensor) -> None:
        """`feature_gradient` is on the features (frame, feature) as `transform` maps them. weights: (frame,)."""
        targets = feature_gradient.gradient + feature_gradient.curvature * affine(features, transform)
        extended = pad(features, (0, 1), value=1.0)
        weighted = extended * weights[:, None]
        self._linear += matmul(targets.T, weighted).cpu()
        self._quadratic += matmul((feature_gradient.curvature.T[..., None] * weighted).mT, extended).cpu()
        self.frames += float(weights.sum())

    def solve(self, start: Tensor) -> Tensor:
        """Find each row in turn, given the others."""
        size = len(self.identity)
        prior = _PRIOR_FRAMES / self.frames * self._quadratic.diagonal(dim1=1, dim2=2)
        inverses = torch.linalg.inv(self._quadratic + prior.clamp(min=1e-6).diag_embed())
        linear = self._linear + prior * self.identity
        transform = start.cpu().double().clone()
        for row in list(range(size)) * _SWEEPS:
            cofactors = pad(torch.linalg.inv(transform[:, :size])[:, row], (0, 1))
            direction = inverses[row] @ cofactors
            square = cofactors @ direction
            slope = linear[row] @ direction
            # Of the two roots, the one that keeps the determinant's sign.
            step = ((slope**2 + 4 * square * self.frames).sqrt() - slope) / (2 * square)
            transform[row] = step * direction + inverses[row] @ linear[row]
        return transform.to(start)


def mean_steps(mixtures: DiagonalMixtures, counts: Tensor, codebook_phones: Tensor, phones: int) -> Tensor:
    """Return `Adaptation.mean_steps` for what `mixtures.count` gave. Each row is a weighted least-squares fit."""
    all_means, all_precisions = mixtures.means_and_precisions()
    parts = all_means, all_precisions, counts
    _, streams, _, width = all_means.shape
    steps = torch.zeros(phones, streams, width, width + 1)
    for phone in codebook_phones.unique():
        means, precisions, own = (
            part[codebook_phones == phone].transpose(0, 1).flatten(1, 2).double() for part in parts
        )
        frames = own[..., -1:]
        sums = own[..., width:-1]
        extended = pad(means, (0, 1), value=1.0)
        weights = frames * precisions + _PRIOR_PHONE_FRAMES / means.shape[1] * precisions.median(1, keepdim=True).values
        quadratic = (weights.mT[..., None] * extended[:, None]).mT @ extended[:, None]
        linear = ((sums - frames * means) * precisions).mT @ extended
        steps[phone] = torch.linalg.solve(quadratic + _RIDGE * torch.eye(width + 1).to(quadratic), linear).cpu()
    return steps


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
        self._pronouncer = load_pronouncer(self._model.units, self._model.find_lexicon(lexicon))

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
        path = force_align(text_graph(self._model.units, words), scores)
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
        return mean_steps(mixtures, functools.reduce(torch.add, counts), phones, len(self._model.units.phones))
