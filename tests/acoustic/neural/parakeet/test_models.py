"""Tiny Parakeet models, from their files to words."""

import errno
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

from tests.acoustic.neural.parakeet.support import BLANK, PIECES, SMALL, SPEECH, excerpts, tiny_parakeet
from tests.support import SAMPLE, run, timed_words
from torchdecode import ArgumentError, Decoder, FileError, Recognizer, TorchdecodeError
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.neural.parakeet import weights
from torchdecode.acoustic.neural.parakeet.hearing import Heard
from torchdecode.acoustic.neural.parakeet.model import Encodings
from torchdecode.base.calibration import Calibration
from torchdecode.base.kernels import tiles
from torchdecode.base.storage import cache
from torchdecode.recognition.config import Config
from torchdecode.results.records import Effort
from torchdecode.search.core.result import Request
from torchdecode.search.greedy import transducer
from torchdecode.search.greedy.words import Emitted, Path, transcript_of
from torchdecode.serving.limits import Limits
from torchdecode.serving.service import Service

needs_int8 = pytest.mark.skipif(not tiles.DOTS, reason="this processor has no dot products of bytes")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    tiny_parakeet(folder := tmp_path_factory.mktemp("tdt"))
    return folder


@pytest.mark.parametrize("kind", ["TDT", "RNNT"])
def test_the_greedy_search_of_a_batch_gives_the_tokens_and_frames_of_transformers(tmp_path, kind):
    network, extract = tiny_parakeet(tmp_path, kind, SMALL)
    model = Recognizer.load(tmp_path, precision="float32").model
    recordings = excerpts(40_000, 9_000, 70_000, 2_000)
    paths = transducer.greedy_paths(model.transducer, model.hear(recordings))
    assert len({one.token for path in paths for one in path.tokens}) > 3
    for samples, path in zip(recordings, paths, strict=True):
        output = network.generate(**extract(samples), max_new_tokens=999)
        frames = output.durations[0].cumsum(dim=0).tolist()
        steps = zip(output.sequences[0, 1:].tolist(), frames, strict=False)
        assert [(one.token, one.start) for one in path.tokens] == [step for step in steps if step[0] != BLANK]


def test_a_model_that_never_moves_on_is_made_to(tmp_path):
    network, _ = tiny_parakeet(tmp_path)
    network.joint.head.bias[[PIECES.index("▁a"), BLANK + 1]] = 1000
    network.save_pretrained(tmp_path)
    (transcript,) = Recognizer.load(tmp_path).transcribe(SAMPLE)
    times = [time for word in transcript.words for time in (word.start, word.end)]
    assert len(transcript.words) == 3 * 43 and times == sorted(times) and times[-1] <= transcript.duration
    assert all(word.start < word.end for word in transcript.words)


def test_words_keep_their_capitals_marks_and_digits():
    said = [("<|en|>", 0, 1), ("▁Big", 1, 3), ("s", 3, 4), (",", 9, 10), ("▁", 10, 11), ("4", 11, 12), ("2", 12, 16)]
    said += [("▁a", 14, 15), ("▁a", 14, 20), (".", 19, 20)]
    path = Path([Emitted(PIECES.index(piece), start, end, np.log(0.9)) for piece, start, end in said], -2.0)
    effort = Effort(frames=18, search_seconds=0, capped_frames=0)
    transcript = transcript_of(path, Tokens.of([*PIECES, "<blank>"]), Calibration(1, 1, 0), 0.1, 1.8, effort)
    assert transcript.text == "Bigs, 42 a a."
    assert timed_words(transcript) == [("Bigs,", 0.1, 0.4), ("42", 1.1, 1.4), ("a", 1.4, 1.6), ("a.", 1.6, 1.8)]
    assert [word.confidence for word in transcript.words] == [0.81, 0.81, 0.9, 0.9]
    (best,) = transcript.graph.nbest(2)
    assert (best.text, best.score) == (transcript.text, pytest.approx(-2.0))


def test_ctc_scores_can_be_searched_greedily():
    tokens = ["<blank>", "|", "a", "b"]
    scores = 9 * torch.eye(4)[torch.tensor([[2, 2, 0, 2, 1, 1, 3, 0, 3], [0] * 9])]
    first, second = Decoder.ctc(tokens, search="greedy").decode(scores, [8, 9])
    assert (timed_words(first), second.text) == ([("aa", 0.0, 0.08), ("b", 0.12, 0.14)], "")


def test_speech_that_got_no_words_is_heard_again(folder, monkeypatch):
    """This stand-in hears a word at the start of each loud stretch, but stops listening after its first."""

    def stand_in(_, heard):
        starts = [int(one.sounds.is_loud.argmax()) for one in heard]
        word, stop = PIECES.index("▁Big"), PIECES.index(".")
        return [Path([Emitted(word, at, at + 10, score), Emitted(stop, at + 25, at + 26, 0)], -1) for at in starts]

    monkeypatch.setattr(transducer, "greedy_paths", stand_in)
    samples = np.random.default_rng(0).normal(0, np.repeat([1e-3, 0.1, 1e-3] * 3, 12_800)).astype(np.float32)
    recognizer = Recognizer.load(folder)
    score = -0.1
    (transcript,) = recognizer.transcribe(samples, sample_rate=16000)
    assert transcript.text == "Big. Big. Big."
    assert [word.start for word in transcript.words] == pytest.approx([0.8, 3.2, 5.6], abs=0.1)
    score = -2.0
    assert recognizer.transcribe(samples, sample_rate=16000)[0].text == "Big."


@needs_int8
def test_silence_is_passed_over_and_keeps_its_time(folder):
    recognizer = Recognizer.load(folder)
    hiss = np.random.default_rng(0).normal(0, 1e-3, 128_000).astype(np.float32)
    samples = np.concatenate([hiss, SPEECH, hiss, SPEECH])
    (heard,) = recognizer.model.hear([samples])
    assert isinstance(heard, Heard) and len(heard.frames) < 110 and len(heard.sounds.is_loud) == 286
    (transcript,) = recognizer.decoder.search.decode(Encodings([samples], [heard], recognizer.model), Request(0.08))
    assert {int(word.start // 11.4) for word in transcript.words} == {0, 1}
    assert all(word.start % 11.405 > 7.4 or word.start % 11.405 < 0.5 for word in transcript.words)
    tone = np.sin(np.arange(48_000) / 3, dtype=np.float32) / 3
    beeps = tone * (np.arange(48_000) % 16_000 < 7_000) + hiss[:48_000]
    assert [len(one.frames) for one in recognizer.model.hear([hiss, 0 * hiss, tone, beeps])] == [0, 0, 0, 0]
    assert [one.text for one in recognizer.transcribe([hiss, hiss[:0], 0 * hiss], sample_rate=16000)] == [""] * 3


@pytest.mark.parametrize("kind", ["TDT", "CTC"])
def test_a_language_keeps_to_its_alphabet(tmp_path, kind):
    network, _ = tiny_parakeet(tmp_path, kind)
    (network.ctc_head if kind == "CTC" else network.joint.head).bias[[PIECES.index("▁да"), PIECES.index("▁für")]] += 2
    network.save_pretrained(tmp_path)
    free, kept = (Recognizer.load(tmp_path, language=one).transcribe(SAMPLE)[0].text for one in (None, "en-GB"))
    service = Service(Config(model=tmp_path), Limits())
    assert [service.recognizer_for(one).transcribe(SAMPLE)[0].text for one in ("en", None)] == [kept, free]
    assert not free.isascii() and kept and kept.isascii()
    with pytest.raises(ArgumentError, match="cannot write el: its tokens lack"):
        Recognizer.load(tmp_path, language="el")
    with pytest.raises(ArgumentError, match="language must be one of bg, cs"):
        Recognizer.load(tmp_path, language="German")


def test_what_a_transducer_cannot_do_is_refused(folder, small, tmp_path):
    recognizer = Recognizer.load(folder, search="greedy")
    assert dict(Recognizer.load(folder).settings) == {"search": "greedy", "preset": "transducer"}
    for attempt, message in [
        (lambda: Recognizer.load(folder, search="greedy", lm=small["lm"]), "the greedy search takes no lm"),
        (lambda: Recognizer.load(folder, search="top-n"), "this model's search must be one of greedy, beam"),
        (lambda: Recognizer.load(folder, search="greedy", beam=5), "the greedy search has no settings, but got beam"),
        (lambda: Recognizer.load(folder, max_temperature=2), "max_temperature is not a setting for this model"),
        (lambda: Recognizer.load(folder, lm=small["lm"], unknown_cost=np.inf), "give a grammar"),
        (lambda: Recognizer.load(folder, lexicon=small["lexicon"]), "takes no lexicon"),
        (lambda: Recognizer.load(folder).transcribe(SAMPLE, hotwords=["quiz"]), "holds 'q', which the tokens cannot"),
        (lambda: Recognizer.load(folder, precision="int4"), "precision must be one of int8"),
        (lambda: Recognizer.load(precision="int8"), "a precision other than float32 is for"),
        (lambda: Recognizer.load(search="greedy"), "this is an HMM"),
        (lambda: recognizer.transcribe(SAMPLE, nbest=2), "nbest must be 1"),
        (lambda: recognizer.transcribe(SAMPLE, hotwords=["big"]), "takes no hotwords"),
        (lambda: recognizer.stream(16000, hotwords=["big"]), "takes no hotwords"),
        (lambda: recognizer.decoder.decode(torch.zeros(1, 3, BLANK + 1)), "takes no score matrix"),
        (lambda: recognizer.plot(SAMPLE, tmp_path / "plot.png"), "a transducer does not give"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            attempt()


def test_bad_files(tmp_path):
    (archive := tmp_path / "model.nemo").write_bytes(b"")
    for name in (archive, tmp_path):
        with pytest.raises(FileError, match=r"pickled weights.*convert_nemo_to_hf"):
            Recognizer.load(name)
    tiny_parakeet(tmp_path)
    whole, config = (tmp_path / "model.safetensors").read_bytes(), json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "model.safetensors").write_bytes(whole[:-999])
    with pytest.raises(FileError, match=r"model\.safetensors: not a whole safetensors file"):
        Recognizer.load(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(whole)
    for change, message in [
        ({"num_decoder_layers": 3}, "it lacks 'decoder.lstm.weight_ih_l2'"),
        ({"hidden_act": "tanh"}, "unusual hidden_act"),
        ({"durations": [0, 1]}, "its weights do not fit"),
        ({"vocab_size": "many"}, "not a whole number"),
    ]:
        (tmp_path / "config.json").write_text(json.dumps(config | change))
        with pytest.raises(FileError, match=message):
            Recognizer.load(tmp_path)


@needs_int8
def test_it_is_quantised_once_and_recovers_from_a_full_disk_and_from_too_little_memory(tmp_path, monkeypatch, caplog):
    def fail_with(error):
        def fail(*_):
            raise error

        return fail

    tiny_parakeet(tmp_path, seed=int.from_bytes(np.random.default_rng().bytes(4)))  # New to a cache that is reused.
    with monkeypatch.context() as patch:
        patch.setattr(weights.product, "pack", fail_with(MemoryError()))
        with pytest.raises(TorchdecodeError, match="too little memory"):
            Recognizer.load(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "save_arrays", fail_with(OSError(errno.ENOSPC, "No space left on device")))
        patch.setattr(cache.log, "propagate", True)
        text = Recognizer.load(tmp_path).transcribe(SAMPLE)[0].text
        assert "No space left on device" in caplog.text
    assert Recognizer.load(tmp_path).transcribe(SAMPLE)[0].text == text
    monkeypatch.setattr(weights, "_folded", fail_with(AssertionError()))
    assert Recognizer.load(tmp_path).transcribe(SAMPLE)[0].text == text


def test_the_command_needs_no_transformers(folder):
    program = "import sys; sys.modules['transformers'] = None; from torchdecode.cli import main; main()"
    command = [sys.executable, "-c", program, "transcribe", SAMPLE, "--model", folder]
    expected = Recognizer.load(folder).transcribe(SAMPLE)[0].text
    assert subprocess.run(command, capture_output=True, text=True).stdout == f"{SAMPLE.stem} {expected}\n"


@pytest.mark.slow
def test_workers_share_a_long_recording_and_give_one_workers_result(folder, tmp_path):
    soundfile.write(path := tmp_path / "long.wav", np.tile(np.pad(SPEECH, 4000), 30), 16000)
    alone, shared = (run("transcribe", path, "--model", folder, "--format", "ctm", "--jobs", jobs) for jobs in (1, 2))
    assert alone[:2] == shared[:2] and float(alone[1].splitlines()[-1].split()[2]) > 110
    assert run("cache", "fill", "--model", folder)[0] == 0
