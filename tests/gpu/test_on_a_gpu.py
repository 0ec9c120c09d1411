import pytest
import torch

from tests.gpu.test_without_a_gpu import ALL_TWINS, run_checks
from tests.search.trellis.test_modules import random_batch
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples
from tests.training import test_rounds
from torchdecode import Aligner, Recognizer
from torchdecode.acoustic.load import load_hmm
from torchdecode.base.defaults import checkpoint
from torchdecode.base.kernels import gpu
from torchdecode.trellis import Backward, Forward, Graphs, Posteriors, Viterbi

pytestmark = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")]


@pytest.fixture(params=["triton", "torch"])
def either_path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(gpu, "_has_triton", lambda: False)


def test_kernels_equal_their_twins():
    assert run_checks("twins", "cuda") == ALL_TWINS


@pytest.mark.parametrize("engine", ["auto", "compiled"])
def test_a_ragged_batch_gives_the_cpus_words(recognizer, either_path, engine):
    (samples,), _ = load_samples()
    batch = [samples[:30000], samples[:0], samples, samples[:1]]
    on_gpu = Recognizer.load(device="cuda", engine=engine)
    expected = [result.text for result in recognizer.transcribe(batch, sample_rate=16000)]
    for _ in range(2):
        assert [result.text for result in on_gpu.transcribe(batch, sample_rate=16000)] == expected


@pytest.mark.parametrize("module", [Viterbi(), Forward(), Backward(), Posteriors()], ids=str)
def test_trellis_gives_the_cpus_results(either_path, module):
    scores, graphs, lengths = random_batch(4)
    results = (module(scores.to(device), Graphs.pad(graphs), lengths) for device in ("cuda", "cpu"))
    torch.testing.assert_close(*results, check_device=False, atol=1e-4, rtol=0)


def test_alignment_gives_the_cpus_times(either_path):
    on_gpu, on_cpu = (Aligner.load(device=device).align(SAMPLE, SAMPLE_TEXT) for device in ("cuda", "cpu"))
    assert [word.end for word in on_gpu.words] == pytest.approx([word.end for word in on_cpu.words], abs=0.021)


def test_a_checkpoint_gives_the_cpus_scores():
    samples, lengths = load_samples()
    results = (load_hmm(checkpoint("an4")).to(device)(samples.to(device), lengths)[0] for device in ("cuda", "cpu"))
    torch.testing.assert_close(*results, check_device=False, atol=0.05, rtol=1e-4)


@pytest.mark.parametrize("kind", ["diagonal", "full", "vq"])
def test_training_gives_the_cpus_likelihoods(either_path, kind):
    batches = test_rounds.draw(test_rounds.COVARIANCES["full"])
    start = (test_rounds.start(kind, batches), test_rounds.LOOPS)
    on_gpu, on_cpu = (test_rounds.train(batches, *start, 3, torch.device(device))[2] for device in ("cuda", "cpu"))
    assert on_gpu == pytest.approx(on_cpu, rel=1e-4)
