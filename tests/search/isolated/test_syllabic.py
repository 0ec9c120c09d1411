import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

from tests.problems import NOISE, SILENCE, STATES, Problem, random_topology
from tests.support import SEEDS
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.language.lexicon.entries import Pronunciation
from torchdecode.language.lexicon.syllables import Syllabifier
from torchdecode.search.isolated.a_star import ROUGH_SCORES, short_list
from torchdecode.search.isolated.arcs import ArcScorer
from torchdecode.search.isolated.listers import ExactScorer
from torchdecode.search.isolated.networks import NULL
from torchdecode.search.isolated.vocabulary import Vocabulary, load_vocabulary, vocabulary_arrays


def random_case(seed):
    """Only the phone A is a vowel, so some words have none."""
    random = np.random.default_rng(seed)
    topology = random_topology(random, int(random.integers(1, 4)), random.random() < 0.4)
    sounds = list(
        dict.fromkeys(tuple(random.choice(3, random.integers(1, 6), p=[0.4, 0.3, 0.3]).tolist()) for _ in range(25))
    )
    lexicon = [Pronunciation(f"w{number}", phones) for number, phones in enumerate(sounds)]
    vocabulary = Vocabulary(vocabulary_arrays(topology, [*lexicon, Pronunciation("[cough]", (NOISE,))], len))
    return topology, sounds, vocabulary, random.normal(-5, 3, (24, STATES)).astype(np.float32)


def tree_paths(networks):
    """Return each pronunciation's arcs, and the tags that all its branches carry."""
    tree, found, waiting = networks.tree.tolist(), {}, [(0, (), -1)]
    while waiting:
        branch, arcs, tags = waiting.pop()
        _, first, end, pronunciation, own_tags, _ = tree[branch]
        if pronunciation >= 0:
            found[pronunciation] = arcs, tags & own_tags
        waiting += ((child, (*arcs, tree[child][0]), tags & own_tags) for child in range(first, end))
    return found


def count_of(networks, arcs):
    return networks.count_ends.tolist().index(networks.arcs["target"][arcs[-1]])


def graph_paths(networks, count, node=0):
    if node == networks.count_ends[count]:
        yield ()
        return
    for arc in np.flatnonzero(networks.arcs["source"] == node).tolist():
        yield from ((arc, *rest) for rest in graph_paths(networks, count, networks.arcs["target"][arc]))


def plain_likelihood(topology, phones, scores):
    """Viterbi through context-free phones, between silences."""
    entering = np.array([0] + [-np.inf] * len(scores))
    for phone in (SILENCE, *phones, SILENCE):
        hmm, leaving = topology.plain_hmm(phone), np.full_like(entering, -np.inf)
        arriving = np.full(len(hmm.states) + 1, -np.inf)
        for frame, row in enumerate(scores):
            arriving[0] = max(arriving[0], entering[frame])
            arriving = ((arriving[:-1] + row[list(hmm.states)])[:, None] + topology.transitions[hmm.matrix]).max(axis=0)
            leaving[frame + 1] = arriving[-1]
        entering = leaving
    return entering[-1]


def assert_every_pronunciation_has_a_path(networks, sounds):
    paths, (sources, targets, phones) = tree_paths(networks), zip(*networks.arcs.tolist(), strict=True)
    assert len(paths) == len(sounds)
    for number, (arcs, tags) in paths.items():
        assert tuple(phones[arc] for arc in arcs if phones[arc] != NULL) == sounds[number]
        assert [sources[arc] for arc in arcs] == [0, *(targets[arc] for arc in arcs[:-1])]
        assert tags >> count_of(networks, arcs) & 1


@given(SEEDS)
def test_every_pronunciation_has_a_path(seed):
    _, sounds, vocabulary, _ = random_case(seed)
    assert_every_pronunciation_has_a_path(vocabulary.networks, sounds)


def test_every_pronunciation_of_en_us_has_a_path_also_without_a_vowel(en_us_model):
    topology = en_us_model.units
    vocabulary = load_vocabulary(topology, locate(DEFAULT, "lexicon"))
    chains = np.split(topology.unit_context[vocabulary.units, 1], vocabulary.first_unit[1:-1])
    assert_every_pronunciation_has_a_path(vocabulary.networks, [tuple(chain[1:-1].tolist()) for chain in chains])
    assert {"hmm", "shh"} < set(vocabulary.words)
    assert len(set(vocabulary.words)) > 125_990


def test_a_vowel_takes_the_longest_onset_that_can_begin_a_word():
    names = ["EH", "AH", "K", "S", "T", "R"]
    extra, straw = (0, 2, 3, 4, 5, 1), (3, 4, 5, 1)
    assert Syllabifier(names, [extra, straw]).split(extra) == [((), (0,), (2,)), ((3, 4, 5), (1,), ())]


@settings(max_examples=15)
@given(SEEDS)
def test_an_arcs_likelihood_is_that_of_the_best_path_through_it(seed):
    topology, _, vocabulary, scores = random_case(seed)
    networks, best = vocabulary.networks, np.full(len(vocabulary.networks.arcs), -np.inf)
    first, second = ArcScorer(topology, networks).likelihoods(scores, [1, min(2, len(networks.count_ends) - 1)])

    def exact(arcs):
        return plain_likelihood(
            topology, [phone for phone in networks.arcs["phone"][list(arcs)] if phone != NULL], scores
        )

    for arcs in graph_paths(networks, 1):
        best[list(arcs)] = np.maximum(best[list(arcs)], exact(arcs))
    assert first.tolist() == pytest.approx(best.tolist(), abs=1e-3)
    for arcs, _ in tree_paths(networks).values():
        if (count := count_of(networks, arcs)) <= 2:
            assert (first, second)[count - 1][list(arcs)].min() >= exact(arcs) - 1e-3


def rough(kind, networks, likelihoods, arcs):
    """As the paper defines them."""
    own = likelihoods[list(arcs)].astype(float)
    spoken, smallest = own[networks.arcs["phone"][list(arcs)] != NULL], int(own.argmin())
    if kind == "ratio":
        sides = ["target"] * smallest + [None] + ["source"] * (len(arcs) - smallest - 1)
        rivals = (
            likelihoods[networks.arcs[side] == networks.arcs[side][arc]].max()
            for side, arc in zip(sides, arcs, strict=True)
            if side
        )
        return own.sum() - sum(rivals)
    return {
        "arithmetic": np.logaddexp.reduce(spoken) - math.log(len(spoken)),
        "geometric": spoken.mean(),
        "minimum": own.min(),
    }[kind]


@pytest.mark.parametrize("kind", ROUGH_SCORES)
@settings(max_examples=25)
@given(SEEDS)
def test_a_star_returns_the_top_n_by_rough_score(kind, seed):
    topology, _, vocabulary, scores = random_case(seed)
    networks, paths = vocabulary.networks, tree_paths(vocabulary.networks)
    counts = list(range(1, len(networks.count_ends)))
    for (count, likelihoods), length in itertools.product(
        zip(counts, ArcScorer(topology, networks).likelihoods(scores, counts), strict=True), (3, 99)
    ):
        possible = {
            n: arcs
            for n, (arcs, _) in paths.items()
            if count_of(networks, arcs) == count and likelihoods[list(arcs)].min() > -np.inf
        }
        truth = {number: rough(kind, networks, likelihoods, arcs) for number, arcs in possible.items()}
        found = short_list(networks, likelihoods, count, kind, length, 10**6)
        assert found.scores.tolist() == pytest.approx(sorted(truth.values(), reverse=True)[:length], abs=1e-2)
        assert found.scores.tolist() == pytest.approx([truth[number] for number in found.pronunciations], abs=1e-2)
        assert not found.cut_short


def test_a_star_stops_at_its_limit_and_says_so():
    topology, _, vocabulary, scores = random_case(1)
    (likelihoods,) = ArcScorer(topology, vocabulary.networks).likelihoods(scores, [1])
    assert short_list(vocabulary.networks, likelihoods, 1, "ratio", 9, 4)[2:] == (4, True)


@settings(max_examples=20)
@given(SEEDS)
def test_exact_likelihoods_equal_plain_viterbi(seed):
    topology, sounds, vocabulary, scores = random_case(seed)
    scorer, problem = (
        ExactScorer(topology, vocabulary.first_unit, vocabulary.units),
        Problem(topology, [], {}, None, {}, 1),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchdecode.search.isolated.listers._ROW_STATES", 40)
        found = scorer.score(scorer.rows(np.arange(len(sounds))), padded := scorer.with_silence(scores))
    pause = Pronunciation(None, (SILENCE,))
    expected = np.array([problem._align([pause, Pronunciation("w", phones), pause], padded) for phones in sounds])
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-3)
