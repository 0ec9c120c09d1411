"""How recordings are put into batches, on a CUDA device that is only described."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.audio.test_read import SAMPLES
from torchdecode import Recognizer, TorchdecodeWarning
from torchdecode.recognition.jobs.tasks import Align, Transcribe
from torchdecode.search.batching import Batcher, Footprint
from torchdecode.search.beam.search import BeamSearch
from torchdecode.search.core import passes

CUDA = torch.device("cuda")
FOOTPRINT = Footprint(fixed=10e6, per_second=1e6)


@pytest.fixture
def gpu(monkeypatch):
    gpu = SimpleNamespace(multi_processor_count=132, free=80e9, cached=0)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (gpu.free, 80e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 1e9 + gpu.cached)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 1e9)
    return gpu


def sizes_tried(batcher, seconds, fits=lambda size, tries: True, device=CUDA):
    sizes = []

    def work(items):
        sizes.append(len(items))
        if not fits(len(items), len(sizes)):
            raise torch.OutOfMemoryError
        return items

    assert batcher.run(work, seconds, batcher.full_size(device), device, lambda: FOOTPRINT) == list(range(len(seconds)))
    return sizes


def test_by_default_each_processor_gets_two_recordings(gpu):
    assert sizes_tried(Batcher(None), [10] * 600) == [264, 264, 72]
    gpu.multi_processor_count = 40
    assert sizes_tried(Batcher(None), [10] * 100) == [80, 20]
    assert sizes_tried(Batcher(None), [10] * 40, device=torch.device("mps")) == [32, 8]


def test_in_little_memory_long_recordings_make_smaller_batches(gpu):
    gpu.free = gpu.cached = 1e9
    assert sizes_tried(Batcher(None), [10] * 100 + [30] * 50) == [25, 25, 50, 50]
    assert sizes_tried(Batcher(None), [5000, 1, 1]) == [1, 2]


def test_a_given_size_is_kept(gpu):
    gpu.free = 1e6
    assert sizes_tried(Batcher(32), [10] * 70) == [32, 32, 6]
    assert sizes_tried(Batcher(500), [10] * 600) == [500, 100]


@pytest.mark.parametrize("size", [None, 264])
def test_a_halved_batch_grows_again(gpu, size):
    with pytest.warns(TorchdecodeWarning, match="out of memory"):
        sizes = sizes_tried(Batcher(size), [1] * 1188, lambda _, tries: tries > 2)
    assert sizes == [264, 132, 66, 66, 132, 132, 264, 264, 264]


def test_where_memory_stays_short_few_tries_are_wasted_and_there_is_one_warning(gpu):
    batcher = Batcher(8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sizes = sizes_tried(batcher, [1] * 800, lambda size, _: size <= 4)
    assert sizes.count(4) == 200 and 2 < sizes.count(8) < 10 and len(caught) == 1
    assert sizes_tried(batcher, [1] * 800)[-2] == 8


def test_the_pieces_of_one_recording_fill_batches_as_many_recordings_do(small, monkeypatch):
    sizes, decode = [], BeamSearch.decode
    monkeypatch.setattr(BeamSearch, "takes_batches", lambda *_: True)
    monkeypatch.setattr(BeamSearch, "decode", lambda *given: sizes.append(len(given[1].lengths)) or decode(*given))
    recognizer = Recognizer.load(**small, batch_size=3, max_hypotheses=50)
    sentence = np.r_[SAMPLES, np.random.default_rng(0).normal(0, 1e-3, 16000).astype(np.float32)]
    for audio in ([sentence] * 17, np.tile(sentence, 20), [sentence, np.tile(sentence, 9)] * 2):
        sizes.clear()
        recognizer.transcribe(audio, sample_rate=16000)
        assert len(sizes) > 4 and set(sizes[:-1]) == {3}


def test_cpu_engines_take_a_large_batch_in_parts(small, monkeypatch):
    recognizer = Recognizer.load(**small)
    recordings = [SAMPLES[: 9000 * count] for count in (3, 0, 5, 1, 2)]
    expected = [one.text for one in recognizer.transcribe(recordings, sample_rate=16000)]
    monkeypatch.setattr(BeamSearch, "takes_batches", lambda *_: True)
    monkeypatch.setattr(passes, "PLAIN_BATCH_SIZE", 2)
    assert [one.text for one in recognizer.transcribe(recordings, sample_rate=16000)] == expected
    assert len(recognizer.decoder.search.passes._idle) == 2


@pytest.mark.parametrize(
    ("task", "most", "expected"),
    [
        (
            Transcribe(
                format="text",
            ),
            1e6,
            1,
        ),
        (Transcribe(format="text", device="cuda"), 1e6, 512),
        (Transcribe(format="text", device="cuda:1"), 99.5, 100),
        (Transcribe(format="text", device="cuda", batch_size=32), 10, 32),
        (Transcribe(format="text", device="mps"), 1e6, 32),
        (Align(format="ctm", device="cuda"), 1e6, 1),
    ],
)
def test_a_worker_gets_enough_to_fill_its_gpu_but_not_the_others_work(task, most, expected):
    assert task.group_size(most) == expected
