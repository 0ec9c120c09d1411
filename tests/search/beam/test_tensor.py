import numpy as np
import pytest
import torch
from hypothesis import given, settings

from tests.problems import Problem
from tests.search.beam.test_beam import ENGINES, PRUNING, decode, random_scores
from tests.support import SEEDS, untimed
from torchdecode import TorchdecodeError, TorchdecodeWarning
from torchdecode.search.beam.tensor import state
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
        assert not any(result.stats.overflow_frames for result in results)


def test_ties_fall_the_same_way_at_every_batch_size():
    problem, lengths = Problem.random(8, words=6), [70, 0, 1, 33, 66]
    scores = ragged(0, lengths).round()
    results = [problem.decoder("tensor", size, **PRUNING).decode(scores, lengths) for size in (1, 2, 5)]
    assert len({tuple(map(untimed, each)) for each in results}) == 1


@pytest.mark.parametrize("capacity", [{"hypotheses": 6}, {"word_ends": 1}, {"arcs": 12}, {"moves": 5}], ids=str)
def test_a_full_buffer_is_reported_and_the_search_goes_on(monkeypatch, capacity):
    problem, scores, roomy_settings = Problem.random(8, words=6), random_scores(0, 40), state.Settings.of
    roomy = decode(problem.decoder("tensor"), scores)
    monkeypatch.setattr(state.Settings, "of", lambda *arguments: roomy_settings(*arguments)._replace(**capacity))
    cramped = decode(problem.decoder("tensor"), scores)
    assert cramped.stats.overflow_frames > roomy.stats.overflow_frames == 0
    assert cramped.stats.frames == 40
    assert cramped.score <= roomy.score + 1e-3 or not cramped.complete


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
