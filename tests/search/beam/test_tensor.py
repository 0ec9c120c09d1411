from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.problems import Problem
from tests.search.beam.test_beam import ENGINES, PRUNING, decode, random_scores
from tests.support import SEEDS, untimed
from torchdecode import TorchdecodeError, TorchdecodeWarning
from torchdecode.search.beam.tensor.engine import TensorEngine

LENGTHS = [9, 0, 1, 14, 4]


def ragged(seed, lengths=LENGTHS):
    batch = np.stack([random_scores(seed + item, max(lengths), impossible=0.05) for item in range(len(lengths))])
    batch[np.arange(max(lengths)) >= np.array(lengths)[:, None]] = np.nan
    return batch


@settings(max_examples=25)
@given(SEEDS)
def test_without_pruning_the_engines_agree_on_every_item_of_a_ragged_batch(seed):
    problem = Problem.random(seed)
    reference, *others = (problem.decoder(engine).decode(ragged(seed), LENGTHS) for engine in ENGINES)
    for results in others:
        assert [result.complete for result in results] == [result.complete for result in reference]
        assert [result.score for result in results] == pytest.approx([result.score for result in reference], abs=1e-3)


def test_ties_fall_the_same_way_at_every_batch_size():
    problem, lengths = Problem.random(8, words=6), [70, 0, 1, 33, 66]
    scores = ragged(0, lengths).round()
    results = [problem.decoder("tensor", size, **PRUNING).decode(scores, lengths) for size in (1, 2, 5)]
    assert len({tuple(map(untimed, each)) for each in results}) == 1


@settings(max_examples=25)
@given(SEEDS)
def test_pruning_the_word_ends_leaves_the_word_graph_as_it_is(seed):
    decoder = Problem.random(seed, words=6).decoder("tensor", beam=15, word_beam=12, graph_beam=5, max_hypotheses=40)
    scores = random_scores(seed, 40)
    pruned = decode(decoder, scores)
    with patch.object(TensorEngine, "worth_keeping", lambda _, raw, *__: raw.before(raw.size)):
        whole = decode(decoder, scores)
    assert pruned == whole
    if whole.complete:
        assert pruned.graph.arcs.tolist() == whole.graph.arcs.tolist()


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    problem, real_decode, batches = Problem.random(8), TensorEngine.decode, []
    expected = list(map(untimed, problem.decoder("tensor").decode(ragged(0), LENGTHS)))

    def decode_with_little_memory(self, batch, frame_seconds):
        batches.append(batch.lengths)
        if len(batch.lengths) > room:
            raise torch.OutOfMemoryError
        return real_decode(self, batch, frame_seconds)

    monkeypatch.setattr(TensorEngine, "decode", decode_with_little_memory)
    room, decoder = 2, problem.decoder("tensor")
    with pytest.warns(TorchdecodeWarning, match="batches of 2"):
        assert list(map(untimed, decoder.decode(ragged(0), LENGTHS))) == expected
    assert batches == [[14, 9, 4, 1, 0], [14, 9], [4, 1], [0]]
    room = 0
    with pytest.warns(TorchdecodeWarning), pytest.raises(TorchdecodeError, match="even for one recording"):
        decoder.decode(ragged(0), LENGTHS)
