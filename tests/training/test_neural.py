"""Training a head as users do, and the files that they get."""

import itertools
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import torchdecode
from tests.acoustic.neural.support import tiny_wav2vec2, tiny_whisper
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, SMALL_LEXICON, load_samples, run, start
from tests.training.test_train import subset, wer
from torchdecode import Aligner, ArgumentError, FileError, Recognizer
from torchdecode.acoustic.hmm.stored import NEURAL_KIND
from torchdecode.acoustic.hmm.topology import letters_of
from torchdecode.base.storage.arrays import map_arrays, save_arrays
from torchdecode.training.neural.examples import ExampleStore, augmented
from torchdecode.training.neural.fit import StateBigram
from torchdecode.training.neural.sounds import any_sound

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")]
GREEK = str.maketrans("abcdefghilnostuvwy", "αβψδεφγηιλνοστθωςυ")
BY_HEART = {"copies": 12, "epochs": 12}


def one_sentence(folder, text=SAMPLE_TEXT):
    folder.mkdir()
    shutil.copy(SAMPLE, folder)
    (folder / "text").write_text(f"{SAMPLE.stem} {text}\n", encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def trained(scratch):
    tiny_whisper(scratch / "encoder")
    (lexicon := scratch / "small.dict").write_text(SMALL_LEXICON)
    path = scratch / "model.safetensors"
    torchdecode.train(one_sentence(scratch / "data"), lexicon, path, encoder=scratch / "encoder", **BY_HEART)
    return path


def test_a_checkpoint_keeps_its_lexicon_and_nothing_else_is_left(trained):
    assert Recognizer.load(trained, grammar=[SAMPLE_TEXT, "how big"]).transcribe(SAMPLE)[0].text == SAMPLE_TEXT
    assert [path.name for path in trained.parent.glob("model*")] == [trained.name]
    assert torchdecode.pronounce("news", model=trained)[0].phones == ("N UW Z",)


def test_an_encoder_may_move_but_not_change(trained, tmp_path):
    shutil.copytree(trained.parent / "encoder", tmp_path / "copy")
    tiny_whisper(tmp_path / "other", seed=1)
    (text := tmp_path / "text").write_text(SAMPLE_TEXT)
    command = ("align", SAMPLE, "--text", text, "--model", trained)
    assert run(*command, "--encoder", tmp_path / "copy")[:2] == (0, run(*command)[1])
    status, _, (message,) = run(*command, "--encoder", tmp_path / "other")
    assert status != 0 and "not the encoder that the model was trained on" in message
    with pytest.raises(ArgumentError, match="an encoder is for a neural checkpoint"):
        Recognizer.load(encoder=tmp_path / "copy")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("head_logits.weight", lambda array: array[:-1]),
        ("head_gain", lambda array: array * np.float16("nan")),
        ("head_scale", lambda array: -array),
        ("state_phone", lambda array: array + 1),
        ("state_depth", lambda array: array * 2),
        ("state_lefts", lambda array: array * 0),
        ("settings", lambda array: array[:-9]),
    ],
)
def test_a_checkpoint_that_does_not_fit_together_is_refused(trained, tmp_path, name, change):
    arrays = dict(map_arrays(trained, NEURAL_KIND, 1))
    save_arrays(path := tmp_path / "bad.safetensors", arrays | {name: change(arrays[name])}, NEURAL_KIND, 1)
    with pytest.raises(FileError, match=r"bad\.safetensors: damaged"):
        Recognizer.load(path)


def test_without_a_lexicon_the_letters_of_any_script_are_the_phones(tmp_path):
    text = SAMPLE_TEXT.translate(GREEK)
    tiny_wav2vec2(tmp_path / "encoder")
    folder = one_sentence(tmp_path / "data", text.capitalize() + ";")
    torchdecode.train(folder, None, path := tmp_path / "model.safetensors", encoder=tmp_path / "encoder", **BY_HEART)
    unheard = "bingo".translate(GREEK)
    assert torchdecode.pronounce(unheard, model=path)[0].phones == (" ".join(unheard),)
    assert [phone.phone for phone in Aligner.load(path).align(SAMPLE, text).words[3].phones] == list(text.split()[3])

    joined = text.replace(" ", "", 1)  # Its first word is new, so it is spelled.
    (sentences := tmp_path / "sentences.txt").write_text(f"{joined}\n{unheard}\n", encoding="utf-8")
    lm = torchdecode.LanguageModel.build(sentences, tmp_path / "lm.arpa")
    assert Recognizer.load(path, lm=lm).transcribe(SAMPLE)[0].text == joined


def test_letters():
    assert letters_of("L'E\u0301te\u0301,") == ["l", "é", "t", "é"]
    assert len(letters_of("한글")) == 6


def test_training_that_is_killed_goes_on_to_the_same_model(trained, tmp_path, monkeypatch):
    folder, lexicon, encoder = (trained.with_name(name) for name in ("data", "small.dict", "encoder"))
    resumed = tmp_path / "resumed.safetensors"
    flags = ("--lexicon", lexicon, "--encoder", encoder, "--copies", 12, "--epochs", 12, "-o", resumed)
    with start("train", folder, *flags) as process:
        assert any(line.startswith("round 4 of 14") for line in process.stderr)
        process.kill()
    assert not resumed.exists()

    monkeypatch.delattr(ExampleStore, "_store")  # All that the encoder made is on disk.
    rounds = []
    torchdecode.train(folder, lexicon, resumed, encoder=encoder, on_round=rounds.append, **BY_HEART)
    assert rounds[0].number > 4
    ours, theirs = (map_arrays(path, NEURAL_KIND, 1) for path in (trained, resumed))
    assert all(np.array_equal(ours[name], theirs[name]) for name in ours)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gaussians": 2}, "gaussians is a setting for training without an encoder"),
        ({"encoder": None, "epochs": 3}, "epochs is a setting for training with an encoder"),
        ({"encoder": None, "lexicon": None}, "a Gaussian model needs a lexicon"),
    ],
)
def test_bad_requests(small, tmp_path, change, message):
    arguments = {"lexicon": small["lexicon"], "output": tmp_path / "model.safetensors", "encoder": tmp_path}
    with pytest.raises(ArgumentError, match=message):
        torchdecode.train(SAMPLE.parent, **arguments | change)


def test_a_script_of_thousands_of_letters_needs_a_lexicon(tmp_path):
    folder = one_sentence(tmp_path / "data", "".join(map(chr, range(0x4E00, 0x5000))))
    with pytest.raises(FileError, match="512 letters, too many to be the phones; give a lexicon"):
        torchdecode.train(folder, None, tmp_path / "model.safetensors", encoder=tmp_path)


@settings(max_examples=100)
@given(SEEDS)
def test_sounds_and_copies_have_the_length_that_was_asked_for(seed):
    random = np.random.default_rng(seed)
    size = int(np.exp(random.uniform(5, 10)))
    for sound in (any_sound(random, size, 16000), augmented(load_samples()[0][0, :size].numpy(), 16000, random)):
        assert (sound.shape, sound.dtype) == ((size,), np.float32)
        assert np.abs(sound).max() <= 1


def test_ten_minutes_of_speech_give_a_model_that_works(corpora, tmp_path):
    folder = subset(corpora / "an4-train", tmp_path / "some", 4)
    path = tmp_path / "model.safetensors"
    torchdecode.train(folder, corpora / "an4-train" / "an4.dic", path, encoder="openai/whisper-tiny", copies=0)
    assert wer(corpora, path) < 15


@given(SEEDS)
def test_the_posteriors_of_sequence_training_equal_enumeration(seed):
    torch.manual_seed(seed)
    aligned = torch.cat([torch.arange(3), torch.randint(3, (9,))])
    steps = [pair for pair in itertools.pairwise(aligned.tolist()) if pair[0] != pair[1]]
    priors = torch.bincount(aligned) / len(aligned)
    weights = torch.eye(3) + 1e-3 * priors
    for source, target in steps:
        weights[source, target] += 1 / sum(own == source for own, _ in steps)
    likelihoods = torch.rand(4, 3)
    expected = torch.zeros(4, 3)
    for path in map(list, itertools.product(range(3), repeat=4)):
        expected[range(4), path] += (
            priors[path[0]] * weights[path[:-1], path[1:]].prod() * likelihoods[range(4), path].prod()
        )
    found = StateBigram(aligned, 3, torch.device("cpu")).posteriors(likelihoods[..., None])
    torch.testing.assert_close(found[..., 0], expected / expected[0].sum())


def test_a_state_that_was_never_heard_has_a_gradient_like_any_other():
    bigram = StateBigram(torch.tensor([1, 2, 1]), 3, torch.device("cpu"))
    errors = bigram.errors(torch.zeros(1, 4, 3), torch.zeros(1, 4, dtype=torch.long))
    assert (errors[..., 0] < 0).all() and (errors[..., 1:] > 0).all()
