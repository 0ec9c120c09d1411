"""Cuts a recording into words at its pauses, and scores each with a model that was trained on whole sentences."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.read import load_audio
from torchdecode.audio.samples import Samples
from torchdecode.audio.vad import find_words, words_among
from torchdecode.search.core.handover import BLOCK_FRAMES
from torchdecode.search.isolated.counts import FEATURES

LONGEST_WORD = 5.0  # Seconds. A longer stretch without a pause is no word, and is left out.

_MARGIN = 0.07  # Seconds beyond the end points, for weak fricatives and bursts.
_ADDED_SILENCE = 0.3  # Seconds at each end. Words often come trimmed, and a network hears them better between pauses.

Span = tuple[int, int]  # A first frame, and the one after the last.
Scores = NDArray[np.float32]  # (frame, state)
# A sentence's background hides the room's echo of a word, which a clean recording would leave to pass for more phones.
_NOISE_FLOOR = 0.002  # Of the loudest sample.
_PEAK_ABOVE_MEAN = 4.6  # The mean log energy of a word's loudest frame, over that of a sentence.
_USUAL_FRAMES = 300  # A word's own mean is mostly its vowel, so the usual one counts for this many frames.


def with_noise_floor(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """The noise is always the same, so that results can be repeated."""
    noise = np.random.default_rng(0).standard_normal(len(samples), np.float32)
    return samples + noise * np.float32(_NOISE_FLOOR * np.abs(samples).max(initial=0))


class Cepstra(NamedTuple):
    """One recording's, before normalisation."""

    model: GmmModel
    values: Tensor  # (frame, cepstrum)

    @classmethod
    def of(cls, model: GmmModel, samples: NDArray[np.float32]) -> "Cepstra":
        values, frames = model.front_end.cepstra(torch.from_numpy(samples)[None], torch.tensor([len(samples)]))
        return cls(model, values[0, : int(frames)])

    def loudness(self) -> NDArray[np.float32]:
        """Return C0 as the mean of the log energies."""
        return (self.values[:, 0] / self._c0_gain()).numpy()

    def scores(self, spans: list[slice], usual: Tensor | None) -> list[NDArray[np.float32]]:
        """Return (frame, state) for each word. `usual` is the mean cepstrum of speech, if it is known."""
        if not spans:
            return []
        front_end = self.model.front_end
        words = [self.values[span] for span in spans]
        speech = torch.cat(words)
        found = []
        mean = speech.mean(dim=0)
        if usual is not None:
            mean = usual.lerp(mean, len(speech) / (len(speech) + _USUAL_FRAMES))
        for word in words:
            mean[0] = word[:, 0].max() - _PEAK_ABOVE_MEAN * self._c0_gain()
            features = front_end.features(word[None], torch.tensor([len(word)]), mean)
            found.append(self.model.score(features)[0].numpy())
        return found

    def _c0_gain(self) -> Tensor:
        return self.model.front_end.cosines[:, 0].sum()


class CutWord(NamedTuple):
    """What lies between two pauses."""

    start: float
    end: float
    scores: Scores | None  # Unless it is too long.
    samples: Samples  # At the rate of the syllable counter.


@torch.inference_mode()
def cut_words(model: AcousticModel, recording: Samples, usual_cepstra: Tensor | None) -> list[CutWord]:
    """Gaussians hear words in any sound, so for them loudness decides. A network knows silence when it hears it."""
    rate = model.sample_rate
    if isinstance(model, GmmModel):
        samples = with_noise_floor(recording)
        cepstra = Cepstra.of(model, samples)
        spans = find_words(cepstra.loudness(), model.frame_seconds)
        scored = _with_margins(spans, model.frame_seconds)
        scores = dict(zip(scored, cepstra.scores(list(scored.values()), usual_cepstra), strict=True))
    else:
        samples = recording
        spans, scores = _by_scores(model, samples)

    words = []
    for span in spans:
        start, end = (round(min(frame * model.frame_seconds, len(samples) / rate), 6) for frame in span)
        speech = load_audio(samples[round(start * rate) : round(end * rate)], rate, FEATURES.sample_rate)
        words.append(CutWord(start, end, scores.get(span), speech))
    return words


def _by_scores(model: AcousticModel, samples: Samples) -> tuple[list[Span], dict[Span, Scores]]:
    topology = model.units
    assert isinstance(topology, Topology)
    added = round(_ADDED_SILENCE / model.frame_seconds)
    batch = model.score_lazily([np.pad(samples, round(added * model.frame_seconds * model.sample_rate))])
    batch = ScoreBatch(batch.inputs[:, added:-added], [batch.frames - 2 * added], batch.score)
    best_states = [state for block in batch.blocks(BLOCK_FRAMES) for state in block[0].argmax(dim=1).tolist()]
    is_speech = ~np.isin(topology.state_phones[best_states], list(topology.fillers))
    spans = words_among(is_speech, is_speech, model.frame_seconds)
    scored = _with_margins(spans, model.frame_seconds)
    return spans, {span: batch.block(own.start, own.stop - own.start)[0].numpy() for span, own in scored.items()}


def _with_margins(spans: list[Span], frame_seconds: float) -> dict[Span, slice]:
    """Leave out those that are too long."""
    margin = round(_MARGIN / frame_seconds)
    short = ((first, end) for first, end in spans if (end - first) * frame_seconds <= LONGEST_WORD)
    return {(first, end): slice(max(first - margin, 0), end + margin) for first, end in short}
