import pickle

import pytest

from tests.problems import to_arpa
from tests.speaking_model import RATE, Speaker
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, run
from torchdecode import Aligner, ArgumentError, FileError, Recognizer, TorchdecodeWarning, word_errors


@pytest.fixture(scope="module")
def truth():
    return " ".join(phone.phone for word in Aligner.load().align(SAMPLE, SAMPLE_TEXT).words for phone in word.phones)


@pytest.mark.parametrize(
    ("model", "lm", "most"), [("en-us", None, 40), ("en-us", "none", 50), ("en-us-neural", None, 20)]
)
def test_phones_are_near_those_of_the_alignment(truth, model, lm, most):
    recognizer = Recognizer.load(model, phones=True, lm=lm)
    (transcript,) = recognizer.transcribe(SAMPLE)
    assert word_errors({"a": truth}, {"a": transcript.text}).wer < most
    copy = pickle.loads(pickle.dumps(recognizer.decoder))
    assert copy.decode(*recognizer.model(*load_samples()))[0].text == transcript.text


def test_a_users_own_n_gram(truth, tmp_path, small):
    phones = sorted({*truth.split(), "AO", "M"})
    (path := tmp_path / "phones.arpa").write_text(
        to_arpa({(name.lower(),): (-1, 0) for name in ["<s>", "</s>", *phones]})
    )
    with pytest.warns(TorchdecodeWarning, match="lacks these phones.* ZH"):
        (transcript,) = Recognizer.load(phones=True, lm=path).transcribe(SAMPLE)
    assert word_errors({"a": truth}, {"a": transcript.text}).wer < 30 and transcript.text.islower()
    with pytest.raises(FileError, match="no n-gram of the model's phones"):
        Recognizer.load(phones=True, lm=small["lm"])
    with pytest.raises(ArgumentError, match="without a lexicon"):
        Recognizer.load(phones=True, lexicon=small["lexicon"])


@pytest.mark.parametrize("is_english", [False, True])
def test_a_ctc_model_gives_its_tokens(monkeypatch, en_us_model, is_english):
    speaker = Speaker(["<pad>", "|", *en_us_model.units.phones]) if is_english else Speaker()
    words = [["B", "IH", "G"], ["N", "UW", "Z"]] if is_english else ["too", "big"]
    monkeypatch.setattr("torchdecode.recognition.recognizer.load_model", lambda *_: speaker.model)
    (transcript,) = Recognizer.load(phones=True).transcribe(speaker.say(words)[0], sample_rate=RATE)
    assert [word.word for word in transcript.words] == [token for word in words for token in word]


def test_the_command():
    status, ctm, _ = run("transcribe", SAMPLE, "--phones", "--format", "ctm")
    assert status == 0 and "B IH G" in " ".join(line.split()[4] for line in ctm.splitlines())
