"""Training and adapting as users do, and the files that they get."""

import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
import soundfile
import torch

import torchdecode
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, run, start
from torchdecode import Aligner, ArgumentError, FileError, IsolatedRecognizer, Recognizer, word_errors
from torchdecode.acoustic.load import load_hmm
from torchdecode.base.defaults import checkpoint
from torchdecode.base.storage.arrays import map_arrays, save_arrays
from torchdecode.results.files.transcripts import read_texts

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")]
AN4, KIND = checkpoint("an4"), "torchdecode acoustic model"
QUICK = {"rounds": 2, "gaussians": 2, "vary_speed": False}
TINY_FLAGS = ("--rounds", 1, "--gaussians", 2)


def subset(source, folder, step):
    folder.mkdir()
    texts = list(read_texts(source / "text").items())[::step]
    (folder / "text").write_text("".join(f"{name} {text}\n" for name, text in texts))
    for name, _ in texts:
        (folder / f"{name}.flac").symlink_to(source / f"{name}.flac")
    return folder


@pytest.fixture(scope="module")
def an4(corpora):
    return corpora / "an4-train"


@pytest.fixture
def few(an4, tmp_path):
    return subset(an4, tmp_path / "few", 40)


def wer(corpora, model, **settings):
    results = Recognizer.load(model, lm=corpora / "an4-train" / "an4.lm", **settings).transcribe(corpora / "an4-test")
    return word_errors(corpora / "an4-test" / "text", {one.id: one.text for one in results}).wer


def test_the_an4_checkpoint_meets_its_target_and_serves_every_command(corpora):
    assert wer(corpora, AN4) <= 12
    texts = read_texts(corpora / "an4-test" / "text")
    name = next(name for name, text in texts.items() if text == "REPEAT")
    file = corpora / "an4-test" / f"{name}.flac"
    assert [phone.phone for phone in Aligner.load(AN4).align(file, "repeat").words[0].phones][2:] == ["P", "IY", "T"]
    assert IsolatedRecognizer.load(AN4).transcribe(file)[0].text == "REPEAT"
    assert Recognizer.load(AN4, grammar=["enter", "repeat"]).transcribe(file)[0].text == "repeat"


@pytest.mark.parametrize(
    ("settings", "most_errors"),
    [
        ({}, 35),
        ({"emissions": "full", "front_end": "syllabic"}, 45),
        ({"emissions": "vq", "front_end": "syllabic"}, 55),
    ],
    ids=["diagonal", "full", "vq"],
)
def test_ten_minutes_of_speech_give_a_model_that_works(corpora, an4, tmp_path, settings, most_errors):
    folder, path, rounds = subset(an4, tmp_path / "some", 4), tmp_path / "model.safetensors", []
    torchdecode.train(folder, an4 / "an4.dic", path, on_round=rounds.append, **QUICK, **settings)
    assert [one.number for one in rounds] == list(range(1, rounds[0].total + 1))
    assert rounds[-1].log_likelihood > rounds[-2].log_likelihood
    assert rounds[-1].states > rounds[0].states
    alone = wer(corpora, path)
    assert alone < most_errors
    assert wer(corpora, AN4, search="two-pass", coarse_model=path) < 0.7 * alone
    model, (samples, lengths) = load_hmm(path), load_samples()
    assert model.front_end.size == (15 if settings else 39)
    assert model.to("meta")(samples.to("meta"), lengths)[0].device.type == "meta"


def test_training_that_is_killed_goes_on_to_the_same_model(an4, few, tmp_path):
    whole, resumed = (tmp_path / f"{name}.safetensors" for name in ("whole", "resumed"))
    command = ("train", few, "--lexicon", an4 / "an4.dic", *TINY_FLAGS, "-o")
    with start(*command, resumed) as process:
        assert any(line.startswith("round 2 of") for line in process.stderr)
        process.kill()
    assert not resumed.exists()
    shutil.copy(partial := tmp_path / "resumed.safetensors.partial", tmp_path / "whole.safetensors.partial")
    status, _, messages = run(*command, resumed)
    assert status == 0 and not partial.exists()
    assert not any(line.startswith(("round 1 ", "round 2 ")) for line in messages)

    with pytest.warns(match="from other data or settings; training starts afresh"):
        torchdecode.train(few, an4 / "an4.dic", whole, rounds=1, gaussians=1)
    assert "log likelihood -" in run(*command, whole)[2][-1]
    ours, theirs = (map_arrays(path, KIND, 1) for path in (whole, resumed))
    assert all(np.array_equal(ours[name], theirs[name]) for name in ours)


def test_what_does_not_fit_is_listed_before_training_starts(an4, few, tmp_path):
    for name in ("untold", "new", "number", "cut"):
        shutil.copy(SAMPLE, few / f"{name}.flac")
    soundfile.write(few / "short.wav", np.zeros(800), 16000)
    (few / "cut.flac").write_bytes(b"fLaC")
    with (few / "text").open("a") as text:
        text.write("unheard YES\nnew NOOZE\nnumber 42\nshort SEVEN SEVEN\ncut NO\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        said_before = []
        output = tmp_path / "model.safetensors"
        torchdecode.train(few, an4 / "an4.dic", output, on_round=lambda _: said_before.append(len(caught)), **QUICK)
    messages = "\n".join(str(one.message) for one in caught[: said_before[0]])
    for expected in ("left out: untold", "recordings: unheard", "guess: NOOZE", "left out: 42", "cut.flac: "):
        assert expected in messages
    assert "short.wav: it cannot be aligned" in messages
    assert output.exists()


def test_any_phones_will_do(tmp_path):
    """These are the words' letters, marked with their places as in Kaldi."""
    shutil.copy(SAMPLE, tmp_path)
    (tmp_path / "text").write_text(f"{SAMPLE.stem} {SAMPLE_TEXT}")
    lines = (f"{word} " + " ".join(f"ä{letter}1_I" for letter in word) for word in set(SAMPLE_TEXT.split()))
    (lexicon := tmp_path / "lexicon.txt").write_text("\n".join([*lines, "!SIL sil", "rare x y"]), encoding="utf-8")
    with pytest.warns(match="not trained: x y"):
        torchdecode.train(tmp_path, lexicon, path := tmp_path / "model.safetensors", rounds=2)
    assert Recognizer.load(path, grammar=[SAMPLE_TEXT, "how big"]).transcribe(SAMPLE)[0].text == SAMPLE_TEXT


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"output": "model.dict"}, FileError, "ends in .safetensors"),
        ({"output": "nowhere/model.safetensors"}, FileError, "folder is missing"),
        ({"folder": "nowhere"}, FileError, "no such folder"),
        ({"emissions": "neural"}, ArgumentError, "one of diagonal, full, vq"),
        ({"gaussians": 0}, ArgumentError, "from 1 to 256"),
        ({"beam": 3}, ArgumentError, "beam is not a setting"),
        ({"text": SAMPLE.with_name("README.md")}, FileError, "no text that can be used"),
    ],
)
def test_bad_requests(small, tmp_path, change, error, message):
    arguments = {"folder": SAMPLE.parent, "lexicon": small["lexicon"], "output": tmp_path / "model.safetensors"}
    with pytest.raises(error, match=message):
        torchdecode.train(**arguments | change)


def test_another_process_gets_the_same_scores(tmp_path):
    script = """if True:
        import sys, numpy, soundfile, torch, torchdecode
        samples = torch.tensor(soundfile.read(sys.argv[2], dtype="float32")[0])
        model = torchdecode.Recognizer.load(sys.argv[1], grammar=["yes"]).model
        numpy.save(sys.argv[3], model(samples[None], torch.tensor([len(samples)]))[0])"""
    subprocess.run([sys.executable, "-c", script, AN4, SAMPLE, tmp_path / "scores.npy"], check=True)
    torch.testing.assert_close(torch.tensor(np.load(tmp_path / "scores.npy")), load_hmm(AN4)(*load_samples())[0])


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path):
    path, data, arrays = tmp_path / "model.safetensors", AN4.read_bytes(), dict(map_arrays(AN4, KIND, 1))

    def refused(message):
        with pytest.raises(FileError, match=rf"model\.safetensors: .*{message}"):
            Recognizer.load(path, grammar=["yes"])

    refused("no such file")
    for content, message in ((data[:-9], "not a whole"), (data[:-9] + b"123456789", "checksum"), (b"", "not a whole")):
        path.write_bytes(content)
        refused(message)
    save_arrays(path, arrays, KIND, 2)
    refused("format version 2, and this release reads 1")
    shutil.copy(checkpoint("syllables"), path)
    refused("not a torchdecode acoustic model")
    for name in arrays:
        save_arrays(path, {other: one for other, one in arrays.items() if other != name}, KIND, 1)
        refused("damaged")
        save_arrays(path, arrays | {name: arrays[name][: len(arrays[name]) // 2]}, KIND, 1)
        refused("damaged")
    save_arrays(path, arrays | {"state_lefts": 0 * arrays["state_lefts"]}, KIND, 1)
    refused("damaged")


@pytest.mark.parametrize("told", [False, True], ids=["from a decoding", "from transcripts"])
def test_adapting_to_a_speaker_removes_errors(corpora, recognizer, tmp_path, told):
    files, texts = sorted((corpora / "other").glob("4198-*")), read_texts(corpora / "other" / "text")
    path, (given, tested) = tmp_path / "speaker.safetensors", (files[::2], files[1::2]) if told else (files, files)
    assert run("adapt", *given, "-o", path, *(["--text", corpora / "other" / "text"] * told))[0] == 0
    assert path.stat().st_size < 200_000
    status, output, _ = run("transcribe", *tested, "--adaptation", path)
    said, after = {file.stem: texts[file.stem] for file in tested}, dict(x.split(" ", 1) for x in output.splitlines())
    before = {one.id: one.text for one in recognizer.transcribe(tested)}
    assert status == 0 and word_errors(said, after).errors <= 0.9 * word_errors(said, before).errors
    with pytest.raises(FileError, match="made for another acoustic model"):
        Recognizer.load(AN4, adaptation=path)


def test_what_cannot_be_adapted(tmp_path):
    soundfile.write(silent := tmp_path / "silent.wav", np.zeros(8000), 16000)
    output = tmp_path / "speaker.safetensors"
    with pytest.raises(FileError, match="too little to adapt to"):
        torchdecode.adapt(silent, output)
    with pytest.raises(ArgumentError, match="needs an HMM"):
        torchdecode.adapt(SAMPLE, output, model="facebook/wav2vec2-base-960h")
    assert not output.exists()
