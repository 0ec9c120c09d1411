"""Whole results on CUDA, against the CPU's."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.acoustic.neural.parakeet.support import excerpts, tiny_parakeet
from tests.ctc_problems import CtcProblem
from tests.gpu.support import CPU, CUDA, NEEDS_CUDA, NO_FALLBACK
from tests.problems import Problem
from tests.search.beam.test_beam import PRUNING, random_scores
from tests.search.beam.test_ctc import bursts
from tests.search.trellis.test_modules import random_batch
from tests.support import ROOT, SAMPLE, SAMPLE_TEXT, load_samples, require, timed_words, untimed
from tests.training import test_rounds
from torchdecode import Aligner, FileError, Recognizer
from torchdecode.acoustic.load import load_hmm
from torchdecode.base.defaults import checkpoint
from torchdecode.base.errors import collecting_warnings
from torchdecode.base.kernels import gpu
from torchdecode.recognition.decoder import footprint
from torchdecode.search.beam import search as beam_search
from torchdecode.search.beam.tensor.engine import TensorEngine
from torchdecode.trellis import Backward, Forward, Graphs, Posteriors, Viterbi

pytestmark = [*NEEDS_CUDA, NO_FALLBACK]

STORED = ROOT / "tests/releases/f59d0d3"


@pytest.fixture(params=["triton", "torch"])
def either_path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(gpu, "_has_triton", lambda: False)


@pytest.mark.parametrize("engine", ["auto", "compiled"])
def test_a_ragged_batch_gives_the_cpus_words(recognizer, either_path, engine):
    (samples,), _ = load_samples()
    batch = [samples[:6000], samples[:0], samples[:14000], samples[:1]]
    found, expected = (
        [result.text for result in one.transcribe(batch, sample_rate=16000)]
        for one in (Recognizer.load(device="cuda", engine=engine), recognizer)
    )
    assert found == expected and any(expected)


def test_threads_share_one_engine_and_results_ignore_the_batch(monkeypatch):
    made, make = [], TensorEngine.on
    monkeypatch.setattr(TensorEngine, "on", lambda *arguments: made.append(1) or make(*arguments))
    decoder = Problem.random(8, words=6).decoder("auto", **PRUNING)
    scores = torch.stack([torch.from_numpy(random_scores(item, 20)).round() for item in range(3)]).to(CUDA)
    with ThreadPoolExecutor(3) as pool:
        alone = list(pool.map(lambda one: untimed(decoder.decode(one[None])[0]), scores))
    assert list(map(untimed, decoder.decode(scores))) == alone
    assert len(made) == 1


@pytest.mark.parametrize("least_batch", [2, 4], ids=["there", "on the CPU"])
def test_ctc_scores_are_searched_there_only_in_a_large_batch(tmp_path, monkeypatch, least_batch):
    monkeypatch.setattr(beam_search, "_LEAST_CTC_BATCH", least_batch)
    problem, lengths = CtcProblem.random(2, "letters"), [60 if least_batch == 2 else 1000, 0, 33]
    scores = torch.stack([bursts(item, max(lengths), problem) for item in range(3)])
    decoder = problem.decoder(tmp_path, "auto", beam=9, token_beam=4, max_hypotheses=50, max_temperature=2)
    for found, expected in zip(*(decoder.decode(own, lengths) for own in (scores.to(CUDA), scores)), strict=True):
        assert [(word.word, word.start) for word in found.words] == [(word.word, word.start) for word in expected.words]
        assert found.score == pytest.approx(expected.score, abs=0.01)
        assert found.stats.skipped_frames == expected.stats.skipped_frames
    assert bool(decoder.search._tensor_engines) == (least_batch == 2)


class WithoutFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        tensors = [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf)]
        assert not any(tensor.is_cuda and tensor.dtype == torch.float64 for tensor in tensors), operation
        return result


def test_a_device_without_float64_or_triton(recognizer, tmp_path, monkeypatch):
    """CUDA stands in for Apple's mps."""
    monkeypatch.setattr(gpu, "_has_triton", lambda: False)
    monkeypatch.setattr(gpu, "_WITHOUT_FLOAT64", ("cuda",))
    samples = load_samples()[0][0, :14000]
    problem = CtcProblem.random(2, "letters")
    decoder, scores = problem.decoder(tmp_path, "auto", beam=9, max_temperature=2), bursts(0, 30, problem)[None]
    with WithoutFloat64():
        (heard,) = Recognizer.load(device="cuda").transcribe(samples, sample_rate=16000)
        (decoded,) = decoder.decode(scores.to(CUDA))
    assert heard.text == recognizer.transcribe(samples, sample_rate=16000)[0].text
    assert decoded.text == decoder.decode(scores)[0].text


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


@pytest.mark.parametrize("name", ["en-us", "an4", "full", "vq"])
def test_a_callers_tf32_changes_no_score(either_path, name):
    paths = {"an4": checkpoint("an4")} | {kind: STORED / f"{kind}.safetensors" for kind in ("full", "vq")}
    model = load_hmm(paths.get(name, name)).to(CUDA)
    samples, third = load_samples()[0][:, 4000:10000].to(CUDA), torch.full((512, 512), 1 / 3, device=CUDA)
    expected, exact = model(samples, torch.tensor([6000]))[0], third @ third
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        assert torch.equal(model(samples, torch.tensor([6000]))[0], expected)
        assert torch.cuda.get_device_capability() < (8, 0) or not torch.equal(third @ third, exact)
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


def test_a_recording_takes_no_more_memory_than_was_planned():
    recognizer, (samples,), peaks = Recognizer.load(device="cuda"), load_samples()[0][:, :24000], []
    recognizer.transcribe(samples[:1000], sample_rate=16000)  # Sends the network to the device.
    for count in (1, 3):
        torch.cuda.reset_peak_memory_stats()
        recognizer.transcribe([samples] * count, sample_rate=16000)
        peaks.append(torch.cuda.max_memory_allocated())
    fixed, per_second = footprint(recognizer.decoder, recognizer.model.profile.bytes_per_second)
    assert 0.25 < (peaks[1] - peaks[0]) / 2 / (fixed + 1.5 * per_second) <= 1


@pytest.mark.parametrize("kind", ["diagonal", "full", "vq"])
def test_training_gives_the_cpus_likelihoods(either_path, kind):
    batches = test_rounds.draw(test_rounds.COVARIANCES["full"])
    start = (test_rounds.start(kind, batches), test_rounds.LOOPS)
    on_gpu, on_cpu = (test_rounds.train(batches, *start, 3, torch.device(device))[2] for device in ("cuda", "cpu"))
    assert on_gpu == pytest.approx(on_cpu, rel=1e-4)


def test_the_neural_model_multiplies_in_half_precision_and_hears_the_sample():
    try:
        recognizer, precisions = Recognizer.load("en-us-neural", device="cuda", engine="compiled"), set()
    except FileError as error:
        require(False, f"Whisper's encoder ({error})")
    for layer in recognizer.model.encoder.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.register_forward_hook(lambda _, __, output: precisions.add(output.dtype))
    assert recognizer.transcribe(SAMPLE)[0].text == SAMPLE_TEXT
    assert precisions == {torch.float16}


@pytest.mark.parametrize("kind", ["TDT", "CTC"])
def test_parakeet_hears_a_batch_as_the_cpu_does_and_multiplies_in_half_precision(tmp_path, kind):
    pytest.importorskip("transformers.models.parakeet.generation_parakeet")
    tiny_parakeet(tmp_path, kind)
    recordings = excerpts(40_000, 9_000, 0, 25_000)
    on_cpu, exact = (Recognizer.load(tmp_path, precision="float32", device=device) for device in (CPU, CUDA))
    expected, found = (one.transcribe(recordings, sample_rate=16000) for one in (on_cpu, exact))
    assert expected[0].text and list(map(timed_words, found)) == list(map(timed_words, expected))
    halved = Recognizer.load(tmp_path, device=CUDA).model
    assert halved.output.matrix.dtype in (torch.bfloat16, torch.float16)
    (rounded, _), (alone,) = halved.hear(recordings[::3]), on_cpu.model.hear(recordings[:1])
    assert (rounded.frames.cpu() - alone.frames).norm() < 0.05 * alone.frames.norm()


def test_a_transducers_beam_search_and_alignment_give_the_cpus_words(tmp_path):
    pytest.importorskip("transformers.models.parakeet.generation_parakeet")
    tiny_parakeet(tmp_path)
    recognizers = (Recognizer.load(tmp_path, precision="float32", device=device) for device in (CPU, CUDA))
    expected, found = (
        one.transcribe(excerpts(12_000, 9_000), sample_rate=16000, hotwords=["big"]) for one in recognizers
    )
    assert expected[0].text and list(map(timed_words, found)) == list(map(timed_words, expected))
    aligners = (Aligner.load(tmp_path, precision="float32", device=device) for device in (CPU, CUDA))
    with collecting_warnings():  # The model is random.
        on_cpu, on_gpu = (one.align(*excerpts(9_000), "the big", sample_rate=16000) for one in aligners)
    assert timed_words(on_gpu) == timed_words(on_cpu)
