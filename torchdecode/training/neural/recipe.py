"""The rounds that train a head: first alignments, monophones, decision trees, tied triphones, and sequences."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdecode.acoustic.hmm.stored import pack_tying, unpack_tying
from torchdecode.acoustic.hmm.topology import SILENCE
from torchdecode.acoustic.hmm.tying import Tying
from torchdecode.acoustic.neural.head import Head, HeadShape
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.storage.arrays import Arrays
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass
from torchdecode.training.corpus import Corpus, Prepared, Track
from torchdecode.training.neural.examples import ExampleId, ExampleStore
from torchdecode.training.neural.fit import Labelled, Rates, StateBigram, fit
from torchdecode.training.options import TrainOptions
from torchdecode.training.recipe import Recipe
from torchdecode.training.tree import Untied, grow_trees

_LEARNING_RATE = 3e-3
_DROPOUT = 0.2
_SAMPLED_EXAMPLES = 200  # For the mean and the spread of the features.
_TREE_FEATURES = 32  # Principal components of the head's last layer.
_TREE_VARIANCE_FLOOR = 0.01
# With these, the default LM weight and beams made the fewest errors.
_PRIOR_WEIGHT = 0.6
_SCALE = 1.8

_HEAD = "head_"
_FLAT_START_FRAMES = 250_000  # More would hardly improve a few hundred Gaussians.


class Step(NamedTuple):
    stage: str
    run: Callable[[], float]  # It returns the log likelihood for each frame.


class HeadRecipe:
    """Its state is the alignments, the tying and the head, which `pack` and `unpack` save and restore."""

    def __init__(
        self,
        recordings: Sequence[Prepared],
        untied: Untied,
        phones: tuple[str, ...],
        store: ExampleStore,
        options: TrainOptions,
        track: Track,
    ) -> None:
        self._recordings = recordings
        self._untied = untied
        self._phones = phones
        self._store = store
        self._options = options
        self._track = track
        self._device = store.encoder.device
        self._is_pause = torch.from_numpy(untied.phone == phones.index(SILENCE))
        self._has_examples = False

        self._alignments: list[Tensor] = []  # For each recording: the untied state of each frame.
        self.tying = Tying.monophones(len(phones), untied.depths)
        self._head: Head

    def steps(self) -> list[Step]:
        epochs = self._options.epochs
        steps = [Step("first alignments", self._start), Step("monophones", self._train_monophones)]
        steps += (Step("triphones", functools.partial(self._train_triphones, one)) for one in range(max(epochs - 1, 1)))
        return [*steps, Step("sequences", self._train_sequences)] if epochs > 1 else steps

    def run(self, step: Step, seed: int) -> float:
        """A seed for each step makes a resumed run end like an unbroken one."""
        with torch.random.fork_rng([self._device] if self._device.type == "cuda" else []), torch.no_grad():
            torch.manual_seed(seed)
            return step.run()

    def finished_head(self) -> Head:
        """A pause was trained as one state, which its others now copy."""
        first, *others = np.flatnonzero(self.tying.phone == self._phones.index(SILENCE)).tolist()
        for values in (self._head.logits.weight, self._head.logits.bias, self._head.offsets):
            values.data[others] = values.data[first].clone()
        return self._head

    def pack(self) -> Arrays:
        weights = {_HEAD + name: one.numpy(force=True) for name, one in self._head.state_dict().items()}
        return {"alignments": torch.cat(self._alignments).numpy(), **pack_tying(self.tying), **weights}

    def unpack(self, arrays: Arrays) -> None:
        self._alignments = list(
            torch.tensor(arrays["alignments"]).split([len(one.features) for one in self._recordings])
        )
        self.tying = unpack_tying(arrays)
        self._head = self._new_head()
        self._head.load_state_dict({name: torch.tensor(arrays[_HEAD + name]) for name in self._head.state_dict()})

    def _start(self) -> float:
        self._head = self._new_head()
        self._alignments, likelihood = first_alignments(
            self._recordings, self._untied, self._phones, self._options, self._device, self._track
        )
        return likelihood

    def _train_monophones(self) -> float:
        self._encode()
        features = torch.cat([self._store.read(one).features() for one in self._sample()])
        self._head.mean.copy_(features.mean(dim=0))
        self._head.gain.copy_(1 / features.std(dim=0).clamp(min=1e-3))
        return self._fit(self._store.originals, Rates(_LEARNING_RATE, _LEARNING_RATE / 4))

    def _train_triphones(self, epoch: int) -> float:
        self._encode()
        sums = self._realign()
        if epoch == 0:
            self._tie(sums)
        return self._fit(self._store.all, self._rates(epoch))

    def _train_sequences(self) -> float:
        """This last epoch leaves the alignments alone, since by now the head knows them by heart."""
        self._encode()
        bigram = StateBigram(self._tied()[torch.cat(self._alignments)], len(self.tying.phone), self._device)
        return self._fit(self._store.all, self._rates(self._options.epochs - 1), bigram)

    def _rates(self, epoch: int) -> Rates:
        return Rates(*(_LEARNING_RATE * (1 - done / self._options.epochs) for done in (epoch, epoch + 1)))

    def _encode(self) -> None:
        if self._has_examples:
            return
        spoken = [
            (~self._is_pause[states]).nonzero().flatten().tolist() or [0, len(states) - 1]
            for states in self._alignments
        ]
        self._store.fill([range(frames[0], frames[-1] + 1) for frames in spoken], self._track)
        self._has_examples = True

    def _fit(self, examples: Sequence[ExampleId], rates: Rates, bigram: StateBigram | None = None) -> float:
        likelihood = fit(self._head, self._shuffled(examples), len(examples), rates, bigram)
        counts = torch.bincount(self._tied()[torch.cat(self._alignments)], minlength=len(self.tying.phone))
        counts = counts.where(counts > 0, counts.max())  # A state that was never heard gets no advantage.
        self._head.offsets.copy_(-_PRIOR_WEIGHT * (counts / counts.sum()).log())
        self._head.scale.fill_(_SCALE)
        return likelihood

    def _shuffled(self, examples: Sequence[ExampleId]) -> Iterator[Labelled]:
        tied = self._tied()
        for number in self._track(torch.randperm(len(examples)).tolist(), len(examples), "Training"):
            one = examples[number]
            example = self._store.read(one)
            untied = self._is_pause.nonzero()[0] if one.recording is None else self._alignments[one.recording]
            yield Labelled(example.features(), tied[untied[example.places.clamp(max=len(untied) - 1)]])

    def _realign(self) -> Tensor:
        """Return for each untied state the sums of x * x, x and 1, where x is what the trees compare states by."""
        tied = self._tied()
        mean, axes = self._principal_axes()
        sums = torch.zeros(len(tied), 2 * axes.shape[1] + 1, dtype=torch.float64)
        for number in self._track(range(len(self._recordings)), len(self._recordings), "Aligning"):
            hidden = self._hidden(self._store.originals[number])
            scores = ScoreBatch(hidden[None], [len(hidden)], self._head.scores)
            self._alignments[number] = align(self._recordings[number].graph, tied, scores)
            components = ((hidden - mean) @ axes).cpu().double()
            terms = torch.cat([components.square(), components, torch.ones(len(hidden), 1)], dim=1)
            sums.index_add_(0, self._alignments[number], terms)
        return sums

    def _principal_axes(self) -> tuple[Tensor, Tensor]:
        """Return the mean of the head's last layer, and axes (width, component) along which it has a variance of 1."""
        hidden = torch.cat([self._hidden(one) for one in self._sample()])
        variances, axes = torch.linalg.eigh(hidden.T.cov())
        return hidden.mean(dim=0), (axes / variances.clamp(min=1e-6).sqrt())[:, -_TREE_FEATURES:]

    def _tie(self, sums: Tensor) -> None:
        """Each tied state starts as its monophone's."""
        floor = np.full(sums.shape[1] // 2, _TREE_VARIANCE_FLOOR)
        self.tying = grow_trees(self._untied, sums.numpy(), floor, len(self._phones), self._options.states)
        monophones = torch.from_numpy(self.tying.phone * self.tying.depths + self.tying.depth).long()
        weights = self._head.state_dict()
        for name in ("logits.weight", "logits.bias", "offsets"):
            weights[name] = weights[name][monophones]
        weights["logits.bias"] -= torch.bincount(monophones)[monophones].log().to(self._device)
        self._head = self._new_head()
        self._head.load_state_dict(weights)

    def _tied(self) -> Tensor:
        """Return each untied state's column. The states of a pause share one, since nothing tells them apart."""
        tied = torch.from_numpy(self._untied.tied_by(self.tying))
        return tied.where(~self._is_pause, tied[self._is_pause].min())

    def _hidden(self, one: ExampleId) -> Tensor:
        features = self._store.read(one).features().to(self._device)
        frames = len(self._recordings[one.recording or 0].features)
        hidden: Tensor = self._head(features[None], torch.tensor([frames]))[0, :frames]
        return hidden

    def _sample(self) -> list[ExampleId]:
        return self._store.originals[:: len(self._recordings) // _SAMPLED_EXAMPLES + 1]

    def _new_head(self) -> Head:
        shape = HeadShape(self._store.encoder.size, stride=self._store.encoder.stride)
        return Head(shape, len(self.tying.phone), _DROPOUT).to(self._device).eval()


def align(graph: Graphs, tied: Tensor, scores: ScoreBatch) -> Tensor:
    """Return one recording's untied states (frame,). `tied` (untied state,) are their columns in the scores."""
    forward = ForwardPass(graph._replace(labels=tied[graph.labels].int()), scores, log_sum=False)
    return graph.labels[0, forward.best_path()[0].cpu()].long()


@torch.no_grad()
def first_alignments(
    recordings: Sequence[Prepared],
    untied: Untied,
    phones: tuple[str, ...],
    options: TrainOptions,
    device: torch.device,
    track: Track,
) -> tuple[list[Tensor], float]:
    """Also return the log likelihood for each frame. Cepstra tie a phone to its time, as an encoder need not."""
    frames = sum(len(one.features) for one in recordings)
    corpus = Corpus.of(recordings[:: frames // _FLAT_START_FRAMES + 1], untied, device)
    recipe = Recipe(corpus, phones, dataclasses.replace(options, vary_speed=False), device)
    hmms = recipe.flat_start()
    steps = recipe.monophone_steps()
    for step in track(steps, len(steps), "Flat start"):
        hmms, likelihood = step.run(hmms)

    emissions = hmms.emissions.module(hmms.tying.phone).to(device)
    tied = torch.from_numpy(untied.tied_by(hmms.tying))
    alignments = [
        align(one.graph, tied, ScoreBatch(one.features[None].to(device), [len(one.features)], emissions))
        for one in track(recordings, len(recordings), "Aligning")
    ]
    return alignments, likelihood
