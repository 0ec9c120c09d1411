"""Train the static and the dynamic syllable model, which count the syllables of isolated words.

    python scripts/train_syllables.py FOLDER -o checkpoints/syllables.safetensors

FOLDER holds audio files and a `text` file of `ID word word ...` lines. The default model's alignments cut it into
syllables, on which each stream gets a codebook by k-means, and an HMM by forward-backward.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.utils.rnn import pad_sequence

from torchdecode import Aligner
from torchdecode.acoustic.hmm.sphinx.model import read_model
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.language.lexicon.pronouncer import load_pronouncer
from torchdecode.language.lexicon.syllables import Syllabifier
from torchdecode.results.files.transcripts import read_texts
from torchdecode.results.records import Alignment
from torchdecode.search.isolated.counts import CODES, FEATURES, STATES, STEPS, Streams, SyllableModel, quantise
from torchdecode.search.isolated.cutting import Cepstra, with_noise_floor
from torchdecode.search.trellis.recurrence import sweep
from torchdecode.trellis import Backward, Forward, Graphs, Posteriors

# A word on its own is spoken about half as fast as one in a sentence, so the syllables are stretched.
FRAME_RATES = (160, 250)
SHORTEST_SYLLABLE = 0.14  # Seconds. Shorter ones are reduced in a way that isolated words are not.
ROUNDS = 15
BATCH = 512

Floats = NDArray[np.float32]


def syllable_times(
    alignment: Alignment, syllabifier: Syllabifier, names: tuple[str, ...]
) -> Iterator[tuple[float, float]]:
    for word in (word for word in alignment.words if word.known and word.phones):
        first = 0
        for syllable in syllabifier.split(tuple(names.index(phone.phone) for phone in word.phones)):
            end = first + sum(map(len, syllable))
            if word.phones[end - 1].end - word.phones[first].start >= SHORTEST_SYLLABLE:
                yield word.phones[first].start, word.phones[end - 1].end
            first = end


def collect(folder: Path) -> tuple[list[Floats], Floats]:
    """Return each syllable's (stream, frame, feature), and the mean cepstrum of the default model's front end."""
    aligner = Aligner.load()
    model = read_model(locate(DEFAULT, "model"))
    texts = read_texts(folder / "text")
    names = model.units.phones
    lexicon = load_pronouncer(model.units, locate(DEFAULT, "lexicon")).lexicon
    syllabifier = Syllabifier(names, (entry.phones for entry in lexicon or ()))
    syllables: list[Floats] = []
    means = []
    for file in find_audio(folder):
        samples = load_audio(file, None, FEATURES.sample_rate)
        times = list(syllable_times(aligner.align(file, texts[file.stem]), syllabifier, names))
        for rate in FRAME_RATES:
            features = Streams(rate)(with_noise_floor(samples))
            syllables += (features[:, round(start * rate) : round(end * rate)] for start, end in times)
        cepstra = Cepstra.of(model, samples).values.numpy()
        means.append(cepstra[cepstra[:, 0] >= 0].mean(axis=0))
    return syllables, np.mean(means, axis=0)


def k_means(features: Floats) -> Floats:
    codebooks = features[:, np.random.default_rng(0).choice(features.shape[1], CODES, replace=False)]
    for _ in range(2 * ROUNDS):
        for stream, codes in enumerate(quantise(features, codebooks)):
            for code in np.unique(codes):
                codebooks[stream, code] = features[stream, codes == code].mean(axis=0)
    return codebooks


def reestimate(model: SyllableModel, observations: list[NDArray[np.int64]]) -> tuple[SyllableModel, float]:
    """One round of forward-backward. Return the new model, and the old one's log likelihood for each frame."""
    outputs = np.full((2, CODES, STATES), 0.1)
    steps = np.full((2, STATES, STEPS), 0.1)
    total = 0.0
    for stream, first in ((stream, first) for stream in range(2) for first in range(0, len(observations), BATCH)):
        batch = observations[first : first + BATCH]
        codes = pad_sequence([torch.from_numpy(one[stream]) for one in batch], True)
        lengths = [one.shape[1] for one in batch]
        graphs = Graphs._make(part[stream].expand(len(batch), *part.shape[1:]).contiguous() for part in model.chain(1))
        scores = torch.from_numpy(model.outputs[stream])[codes]
        posteriors = Posteriors()(scores, graphs, lengths)[..., 1:].double().numpy()
        total += Forward()(scores, graphs, lengths).sum().item()
        np.add.at(outputs[stream], codes.numpy(), posteriors)
        steps[stream] += step_counts(model.steps[stream], scores, graphs, lengths)
    logs = (
        np.log(counts / counts.sum(axis=axis, keepdims=True), dtype=np.float32)
        for counts, axis in ((outputs, 1), (steps, 2))
    )
    return model._replace(outputs=next(logs), steps=next(logs)), total / sum(one.shape[1] for one in observations)


def step_counts(steps: Floats, scores: torch.Tensor, graphs: Graphs, lengths: list[int]) -> NDArray[np.float64]:
    """Return how often each (state, step) is expected to be taken."""
    inside = torch.arange(scores.shape[1]) < torch.tensor(lengths)[:, None]
    alphas = sweep(graphs, graphs.at_start(), scores, inside, log_sum=True)[:, 1:, 1:]
    betas = torch.nn.functional.pad(Backward()(scores, graphs, lengths)[:, 1:, 1:], (0, STEPS - 1, 0, 1), value=-np.inf)
    betas[torch.arange(len(lengths)), torch.tensor(lengths) - 1, STATES] = 0  # Leaving the syllable.
    through = alphas[..., None] + torch.from_numpy(steps) + betas.unfold(2, STEPS, 1)
    return np.asarray((through - Forward()(scores, graphs, lengths).view(-1, 1, 1, 1)).exp()[inside].sum(dim=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*not in the lexicon")
    syllables, usual_cepstra = collect(arguments.folder)
    codebooks = k_means(np.concatenate(syllables, axis=1)[:, ::4])
    observations = sorted((quantise(one, codebooks) for one in syllables), key=np.size)
    flat = (
        np.full((2, CODES, STATES), -np.log(CODES), np.float32),
        np.log(np.full((2, STATES, STEPS), [0.7, 0.25, 0.05], "f4")),
    )
    model = SyllableModel(codebooks, *flat, usual_cepstra)
    for number in range(ROUNDS):
        model, likelihood = reestimate(model, observations)
        print(f"Round {number + 1}: {likelihood:.4f} for each frame of {len(observations)} syllables")
    model.write(arguments.output)


if __name__ == "__main__":
    main()
