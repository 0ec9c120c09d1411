"""The rounds of training, from a flat start to tied triphones. Each depends only on the HMMs before it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdecode.acoustic.features.front_end import FrontEndOptions
from torchdecode.acoustic.hmm.full_covariance import QuantisedEmissions
from torchdecode.acoustic.hmm.topology import SILENCE
from torchdecode.acoustic.hmm.trained import Emissions, Hmms
from torchdecode.acoustic.hmm.tying import Tying
from torchdecode.training.corpus import Corpus
from torchdecode.training.estimators import ESTIMATORS, Estimator
from torchdecode.training.options import TrainOptions
from torchdecode.training.rounds import Tied, Transitions, baum_welch_round
from torchdecode.training.tree import grow_trees

_VARIANCE_FLOOR = 0.01  # Of the whole corpus's.
_FIRST_LOOP = 0.7  # The chance of staying in a state, at the flat start: a phone then lasts ten frames.
_MONOPHONE_GAUSSIANS = 4  # They only have to align the speech for the decision trees.
# With these, the default LM weight and beams made the fewest errors on held-out speakers of AN4.
_SCALES = {"mfcc": {"diagonal": 0.8, "full": 0.7, "vq": 2.0}, "syllabic": {"diagonal": 1.2, "full": 1.0, "vq": 2.0}}
CODES = 256  # Of VQ emissions.
_FRAMES_FOR_A_GAUSSIAN = 30  # A state gets no more Gaussians than it has this many frames for.
_SPLIT_STEP = 0.2  # In standard deviations.
_CLUSTERING_ROUNDS = 25  # Of k-means.
_LEAST_VARIANCE = 1e-3  # For a feature that never changes in the sample.


def flat_mixtures(sample: Tensor, states: int) -> Emissions:
    """Give every state the one Gaussian of a sample (frame, feature)."""
    means, variances = (one.repeat(states, 1, 1) for one in (sample.mean(dim=0), sample.var(dim=0, correction=0)))
    return Emissions("diagonal", torch.ones(states, 1), means, variances.clamp(min=_LEAST_VARIANCE))


def flat_full(sample: Tensor, states: int, phones: int) -> Emissions:
    diagonal = flat_mixtures(sample, states)
    return diagonal._replace(kind="full", spread=diagonal.spread[0, 0].diag().repeat(phones, 1, 1))


def flat_quantised(sample: Tensor, states: int, covariance: Tensor) -> Emissions:
    """Find the codes by k-means, with distances under the covariance."""
    codes = sample[np.random.default_rng(0).choice(len(sample), CODES, replace=len(sample) < CODES)]
    weights = torch.full((states, CODES), 1 / CODES)
    for _ in range(_CLUSTERING_ROUNDS):
        nearest = QuantisedEmissions(weights[:1], codes, covariance).nearest(sample)
        members = nearest.bincount(minlength=CODES)[:, None]
        codes = (torch.zeros_like(codes).index_add(0, nearest, sample) / members).where(members > 0, codes)
    return Emissions("vq", weights, codes, covariance)


def split_gaussians(emissions: Emissions, state_phones: Tensor, frames: Tensor, gaussians: int) -> Emissions:
    """Halve each state's heaviest Gaussians, up to this number. `frames` (state,) are what it has to train on."""
    kind, weights, means, spread = emissions
    variances = spread if kind == "diagonal" else spread.diagonal(dim1=1, dim2=2)[state_phones, None].expand_as(means)
    order = weights.argsort(dim=1, descending=True, stable=True)
    rows = torch.arange(len(weights))[:, None]
    order = order[:, torch.arange(gaussians) % weights.shape[1]]  # The ones that are added begin as unused copies.
    used = (weights > 0).sum(dim=1, keepdim=True)
    wanted = (frames[:, None] // _FRAMES_FOR_A_GAUSSIAN).long().clamp(max=gaussians).clamp(used, 2 * used)
    slots = torch.arange(gaussians)
    is_new = (slots >= used) & (slots < wanted)
    is_split = slots < wanted - used
    parents = slots.where(~is_new, slots - used)
    sources = order.gather(1, parents)
    signs = torch.tensor(np.random.default_rng(gaussians).choice([-1.0, 1.0], (gaussians, means.shape[2]))).float()
    steps = _SPLIT_STEP * signs[parents] * variances[rows, sources].sqrt()
    return Emissions(
        kind,
        weights[rows, sources] * (slots < wanted) / (1 + (is_new | is_split)),
        means[rows, sources] + steps * (is_split.float() - is_new.float())[..., None],
        spread[rows, sources] if kind == "diagonal" else spread,
    )


class Outcome(NamedTuple):
    hmms: Hmms
    log_likelihood: float  # For each frame, under the HMMs that the round began with.


class Step(NamedTuple):
    stage: str
    run: Callable[[Hmms], Outcome]


def front_end_for(options: TrainOptions) -> FrontEndOptions:
    rate = options.sample_rate
    common = FrontEndOptions(sample_rate=rate, high_hz=rate / 2, round_filters=False, transform="dct")
    if options.front_end == "syllabic":
        return replace(common, layout="syllabic", filters=24, cepstra=8, low_hz=0, unit_area=False)
    return replace(common, filters=30, low_hz=64, high_hz=min(7800, 0.4875 * rate), lifter=22)


def scale_for(options: TrainOptions) -> float:
    return _SCALES[options.front_end][options.emissions]


class Recipe:
    def __init__(self, corpus: Corpus, phones: tuple[str, ...], options: TrainOptions, device: torch.device) -> None:
        self.corpus = corpus
        self._phones = phones
        self._options = options
        self._device = device
        self._floor = _VARIANCE_FLOOR * flat_mixtures(corpus.sample, 1).spread[0, 0]

    def flat_start(self) -> Hmms:
        """Every phone is all of the speech, except that silence is its quietest frames."""
        tying = Tying.monophones(len(self._phones), self.corpus.untied.depths)
        emissions = flat_mixtures(self.corpus.sample, len(tying.phone))
        quiet = flat_mixtures(self.corpus.quiet, 1)
        silent = torch.from_numpy(tying.phone == self._phones.index(SILENCE))
        emissions.means[silent] = quiet.means
        emissions.spread[silent] = quiet.spread.maximum(self._floor)
        return Hmms(tying, np.full((len(self._phones), tying.depths), _FIRST_LOOP, np.float32), emissions)

    def steps(self) -> list[Step]:
        options = self._options
        kind = self._options.emissions
        steps = self.monophone_steps()
        steps.append(Step("decision trees", self._tie))
        if kind != "diagonal":
            steps += self._growing("triphones", 1, first_rounds=options.rounds)
            steps.append(Step(f"{kind} emissions", functools.partial(self._convert, kind=kind)))
        return steps + self._growing("triphones", 1 if kind == "vq" else options.gaussians, options.rounds)

    def monophone_steps(self) -> list[Step]:
        return self._growing("monophones", _MONOPHONE_GAUSSIANS, first_rounds=2 * self._options.rounds)

    def _growing(self, stage: str, gaussians: int, first_rounds: int) -> list[Step]:
        """Double the Gaussians until there are this many."""
        steps = [Step(stage, self._reestimate)] * first_rounds
        for doublings in range((gaussians - 1).bit_length()):
            steps[-1] = Step(stage, functools.partial(self._reestimate, gaussians=min(2 << doublings, gaussians)))
            steps += [Step(stage, self._reestimate)] * self._options.rounds
        return steps

    def _reestimate(self, hmms: Hmms, gaussians: int | None = None) -> Outcome:
        """Then split up to `gaussians`."""
        tied = self._tied(hmms.emissions, hmms.tying)
        outcome = self._round(hmms, tied, tied)
        emissions = tied.estimator.update()
        if gaussians:
            frames = tied.estimator.counts[..., -1].sum(dim=1).cpu() / len(self._options.speeds)
            emissions = split_gaussians(emissions, torch.tensor(hmms.tying.phone), frames, gaussians)
        return outcome._replace(hmms=outcome.hmms._replace(emissions=emissions))

    def _tie(self, hmms: Hmms) -> Outcome:
        untied = self.corpus.untied
        size = len(self.corpus.untied.phone)
        apart = self._estimator(flat_mixtures(self.corpus.sample, size), untied.phone)
        aligning = self._tied(hmms.emissions, hmms.tying)
        outcome = self._round(hmms, aligning, Tied(apart, torch.arange(size, device=self._device)))
        counts = apart.counts[:, 0].cpu().numpy() / len(self._options.speeds)
        floor = self._floor.numpy()
        tying = grow_trees(untied, counts, floor, len(self._phones), self._options.states)
        pooled = self._tied(flat_mixtures(self.corpus.sample, len(tying.phone)), tying)
        pooled.estimator.counts.index_add_(0, pooled.states, apart.counts)
        return outcome._replace(hmms=Hmms(tying, outcome.hmms.loops, pooled.estimator.update()))

    def _convert(self, hmms: Hmms, kind: str) -> Outcome:
        """Start another kind of emissions from the alignments of the diagonal ones."""
        sample = self.corpus.sample
        states = len(hmms.tying.phone)
        if kind == "full":
            start = flat_full(sample, states, len(self._phones))
        else:  # The covariance is that of the frames around their states' means.
            pooled = self._tied(flat_full(sample, states, 1), hmms.tying, np.zeros(states, np.int32))
            self._round(hmms, self._tied(hmms.emissions, hmms.tying), pooled)
            start = flat_quantised(sample, states, pooled.estimator.update().spread[0])
        counting = self._tied(start, hmms.tying)
        outcome = self._round(hmms, self._tied(hmms.emissions, hmms.tying), counting)
        return outcome._replace(hmms=outcome.hmms._replace(emissions=counting.estimator.update()))

    def _round(self, hmms: Hmms, aligning: Tied, counting: Tied) -> Outcome:
        """Only the transitions are updated."""
        owners = self.corpus.untied.phone * hmms.tying.depths + self.corpus.untied.depth
        transitions = Transitions(hmms.loops, torch.tensor(owners, device=self._device))
        likelihoods = baum_welch_round(self.corpus.batches, transitions, aligning, counting)
        return Outcome(hmms._replace(loops=transitions.update()), float(likelihoods.sum() / self.corpus.frames))

    def _tied(self, emissions: Emissions, tying: Tying, sharing: np.ndarray | None = None) -> Tied:
        """sharing: (state,) whose covariance each has, if not its phone's."""
        estimator = self._estimator(emissions, tying.phone if sharing is None else sharing)
        return Tied(estimator, torch.tensor(self.corpus.untied.tied_by(tying), device=self._device))

    def _estimator(self, emissions: Emissions, state_phones: np.ndarray) -> Estimator:
        estimator: Estimator = ESTIMATORS[emissions.kind](emissions, state_phones, self._floor, self._device)
        return estimator
