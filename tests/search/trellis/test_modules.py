import itertools
import math
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from torch.nn.functional import ctc_loss

from tests.support import SEEDS, import_peer
from torchdecode import ArgumentError
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.trellis import passes, recurrence
from torchdecode.trellis import Backward, Forward, Graph, Graphs, Posteriors, TopN, Viterbi

COLUMNS, FRAMES = 3, 5


def random_batch(seed, lengths=(FRAMES, 0, 1, 3)):
    """Whole-number weights and scores make many ties. The padding is NaN."""
    random, graphs = np.random.default_rng(seed), []
    for _ in lengths:
        states = int(random.integers(2, 5))
        pairs = itertools.product(range(states), range(1, states))
        arcs = [(*pair, -float(random.integers(2))) for pair in pairs if random.random() < 0.6]
        finals = {state: -float(random.integers(2)) for state in range(states) if random.random() < 0.6}
        graphs.append(Graph(random.integers(COLUMNS, size=states).tolist(), arcs, finals))
    scores = torch.tensor(
        random.choice([0, -1, -2, -math.inf], (len(lengths), max(lengths), COLUMNS), p=[0.4, 0.3, 0.2, 0.1])
    )
    scores[torch.arange(max(lengths)) >= torch.tensor(lengths)[:, None]] = math.nan
    return scores.float(), graphs, list(lengths)


def enumerate_paths(graph, scores):
    weights, paths = {arc[:2]: arc[2] for arc in graph.arcs}, {}
    for path in itertools.product(range(1, len(graph.labels)), repeat=len(scores)):
        moves = sum(weights.get(pair, -math.inf) for pair in itertools.pairwise((0, *path)))
        emitted = sum(row[graph.labels[state]] for row, state in zip(scores.tolist(), path, strict=True))
        paths[path] = moves + emitted + graph.finals.get((0, *path)[-1], -math.inf)
    return paths


@pytest.mark.parametrize("count", [1, 3, 300])
@given(SEEDS)
def test_top_n_equals_enumeration(count, seed):
    scores, graphs, lengths = random_batch(seed)
    # A second, worse arc between two states makes no other state sequence.
    doubled = [
        Graph(one.labels, [(*arc[:2], arc[2] - seed % 2) for arc in one.arcs] + one.arcs, one.finals) for one in graphs
    ]
    found = TopN(count)(scores, Graphs.pad(doubled), lengths)
    for graph, own, length, totals, states in zip(graphs, scores, lengths, *found, strict=True):
        paths = enumerate_paths(graph, own[:length])
        assert totals.tolist() == sorted([*paths.values(), *[-math.inf] * count], reverse=True)[:count]
        possible = totals > -math.inf
        listed = list(map(tuple, states[possible, :length].tolist()))
        assert [paths[path] for path in dict.fromkeys(listed)] == totals[possible].tolist()
        assert (states[~possible] == -1).all()
        assert (states[:, length:] == -1).all()


@pytest.mark.parametrize(("block", "kept"), [(256, 1 << 28), (2, 0)], ids=["whole", "checkpointed"])
@given(SEEDS)
def test_results_equal_enumeration(block, kept, seed):
    scores, graphs, lengths = random_batch(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "BLOCK_FRAMES", block)
        patch.setattr(passes, "KEPT_BYTES", kept)
        modules = (Viterbi(), Forward(), Backward(), Posteriors())
        best, totals, betas, posteriors = (module(scores, Graphs.pad(graphs), lengths) for module in modules)
    for item, (graph, length) in enumerate(zip(graphs, lengths, strict=True)):
        paths = enumerate_paths(graph, scores[item, :length])
        top, total = max(paths.values()), np.logaddexp.reduce(list(paths.values()))
        assert (best.scores[item].item(), totals[item].item()) == pytest.approx((top, total), abs=1e-4)
        found = [state for state in best.states[item].tolist() if state >= 0]
        assert paths[tuple(found)] == top if top > -math.inf else not found
        expected = torch.zeros_like(posteriors[item])
        for path, score in paths.items() if top > -math.inf else ():
            expected[range(length), path] += math.exp(score - total)
        torch.testing.assert_close(posteriors[item], expected, atol=1e-4, rtol=0)
        starts = [weight + betas[item, 0, target].item() for source, target, weight in graph.arcs if source == 0]
        assert length == 0 or np.logaddexp.reduce([-math.inf, *starts]) == pytest.approx(total, abs=1e-4)


@given(SEEDS)
def test_forward_score_and_gradient_equal_ctc_loss(seed):
    generator, blank = torch.Generator().manual_seed(seed), seed % 4
    logits = torch.randn(4, 300, 4, generator=generator, dtype=torch.float64, requires_grad=True)
    targets = (torch.randint(1, 4, (4, 20), generator=generator) + blank) % 4
    lengths, target_lengths, upstream = [300, 41, 1, 9], torch.tensor([20, 13, 1, 0]), torch.tensor([1, -2, 3, 0.5])
    ours = Forward()(logits.log_softmax(2), Graphs.ctc(targets, target_lengths, blank), lengths)
    theirs = -ctc_loss(
        logits.log_softmax(2).transpose(0, 1), targets, torch.tensor(lengths), target_lengths, blank, "none"
    )
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(side, logits, upstream)[0] for side in (ours, theirs)), atol=1e-3, rtol=0
    )


def test_ctc_alignment_equals_torchaudio():
    forced_align = import_peer("torchaudio").functional.forced_align
    generator = torch.Generator().manual_seed(0)
    scores, targets = (
        torch.randn(1, 600, 5, generator=generator).log_softmax(2),
        torch.randint(1, 5, (1, 150), generator=generator),
    )
    graphs = Graphs.ctc(targets, torch.tensor([150]))
    assert (
        graphs.labels.gather(1, Viterbi()(scores, graphs).states).tolist() == forced_align(scores, targets)[0].tolist()
    )


@pytest.mark.parametrize("log_sum", [False, True])
@given(SEEDS)
def test_cpu_kernels_equal_their_twins(log_sum, seed):
    scores, graphs, lengths = random_batch(seed)
    graphs, active = Graphs.pad(graphs), ScoreBatch(scores, lengths).inside(0, FRAMES)
    alphas = recurrence.sweep(graphs, graphs.at_start(), scores, active, log_sum=log_sum)
    recurrence.fill_alphas(
        graphs, scores, active, twin := alphas.index_fill(1, torch.arange(1, FRAMES + 1), 7), log_sum
    )
    torch.testing.assert_close(alphas, twin)
    path = recurrence.trace_back(graphs, alphas, active, alphas[:, -1].argmax(dim=1))
    recurrence.fill_path(graphs, alphas, active, twin := path.index_fill(1, torch.arange(FRAMES), 0))
    assert path.tolist() == twin.tolist()


@pytest.mark.parametrize("convert", [torch.Tensor.half, lambda x: x.mT.contiguous().mT, torch.Tensor.requires_grad_])
@pytest.mark.parametrize("module", [Viterbi(), Forward(), Backward(), Posteriors()], ids=str)
def test_any_kind_of_input_works_and_is_left_unchanged(module, convert):
    scores, graphs, lengths = random_batch(4)
    given = convert(scores.clone())
    torch.testing.assert_close(*(module(each, Graphs.pad(graphs), lengths) for each in (given, scores)))
    torch.testing.assert_close(given.detach().float(), scores, equal_nan=True)


def test_a_long_input_takes_a_small_part_of_the_whole_trellis(monkeypatch):
    monkeypatch.setattr(passes, "KEPT_BYTES", 1 << 20)
    scores, graphs = torch.zeros(1, 20_000, 3), Graphs.ctc(torch.ones(1, 1000, dtype=torch.int32), torch.tensor([1000]))
    Viterbi()(scores[:, :5], graphs)  # Loads the kernels.
    tracemalloc.start()
    try:
        assert Viterbi()(scores, graphs).scores.tolist() == [0]
        assert 1 << 20 < tracemalloc.get_traced_memory()[1] < 4 * 20_000 * 2002 / 10
    finally:
        tracemalloc.stop()


def test_graphs_that_do_not_fit_the_scores_are_refused():
    graphs = Graphs.ctc(torch.tensor([[1, 7]]), torch.tensor([2]))
    with pytest.raises(ArgumentError, match="label 7, which is not between 0 and 4"):
        Viterbi()(torch.zeros(1, 9, 5), graphs)
    with pytest.raises(ArgumentError, match=r"\(1, 6, 3\).*\(2, 9, 8\)"):
        Forward()(torch.zeros(2, 9, 8), graphs)
    with pytest.raises(ArgumentError, match="length 3, but there are 2 tokens"):
        Graphs.ctc(torch.tensor([[1, 7]]), torch.tensor([3]))
