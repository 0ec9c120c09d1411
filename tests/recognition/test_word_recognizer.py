import json

import numpy as np
import pytest
import soundfile
import torch

from tests.support import SAMPLE, run, untimed
from torchdecode import ArgumentError, FileError, IsolatedRecognizer
from torchdecode.acoustic.features.front_end import FrontEnd
from torchdecode.audio.read import load_audio
from torchdecode.base.defaults import checkpoint
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.isolated.counts import FEATURES, Streams, SyllableModel
from torchdecode.trellis import Forward

RATE = 16000
PAUSE = np.zeros(RATE // 3, np.float32)


@pytest.fixture(scope="module")
def isolated():
    return IsolatedRecognizer.load()


def said(start, end):
    return load_audio(SAMPLE, None, RATE)[round(start * RATE) : round(end * RATE)]


@pytest.fixture(scope="module")
def two_words(recognizer):
    """Two words of the sample, with pauses around them."""
    words = {word.word: said(word.start, word.end) for word in recognizer.transcribe(SAMPLE)[0].words}
    return np.concatenate([PAUSE, words["news"], PAUSE, words["day"], PAUSE])


@pytest.mark.slow
def test_it_gets_more_words_right_than_pocketsphinx(isolated, corpora):
    texts, results = read_texts(corpora / "words" / "text"), isolated.transcribe(corpora / "words")
    assert np.mean([result.text == texts[result.id].lower() for result in results]) > 0.351


@pytest.mark.parametrize("search", ["syllabic", "exhaustive", "beam"])
def test_each_word_between_pauses_gets_a_list(small, two_words, search):
    recognizer = IsolatedRecognizer.load(lexicon=small["lexicon"], search=search)
    (result,), (again,) = (recognizer.transcribe(two_words, sample_rate=RATE, nbest=2) for _ in range(2))
    assert (result.text, result.complete, untimed(result)) == ("news day", True, untimed(again))
    assert 0.3 < result.words[0].start < result.words[0].end < result.words[1].start < len(two_words) / RATE
    assert [word.candidates[0].word for word in result.words] == ["news", "day"]
    (exact,) = IsolatedRecognizer.load(lexicon=small["lexicon"], search="exhaustive").transcribe(
        two_words, sample_rate=RATE
    )
    assert result.score == pytest.approx(exact.score) == sum(word.candidates[0].score for word in result.words)


def test_an_lm_picks_the_sentence_through_the_lists(small, two_words, tmp_path):
    small["lexicon"].write_text(small["lexicon"].read_text() + "dey D EY\n")
    soundfile.write(audio := tmp_path / "two.wav", two_words, RATE)
    (text := tmp_path / "text.txt").write_text("news dey\n" * 5 + "day\n")
    assert run("lm", "build", text, "-o", tmp_path / "lm.arpa")[0] == 0
    assert run("isolated", audio, "--lexicon", small["lexicon"]) == (0, "two news day\n", [])
    flags = ["--lexicon", small["lexicon"], "--lm", tmp_path / "lm.arpa", "--nbest", 3, "--format", "jsonl"]
    status, output, messages = run("isolated", audio, tmp_path / "absent.wav", *flags)
    record = json.loads(output)
    assert (status, len(messages), record["text"], len(record["nbest"])) == (1, 1, "news dey", 3)
    assert [one["word"] for one in record["words"][1]["candidates"][:2]] == ["day", "dey"]


def test_silence_and_steady_noise_hold_no_words(isolated):
    noise = np.random.default_rng(0).normal(0, 0.1, 3 * RATE).astype(np.float32)
    for result in isolated.transcribe([PAUSE[:0], PAUSE, noise], sample_rate=RATE):
        assert (result.text, result.complete, result.stats.paths_extended) == ("", True, 0)


@pytest.mark.slow
def test_work_on_what_is_no_word_is_bounded_and_reported(isolated):
    noise = np.random.default_rng(0).normal(0, 0.1, 6 * RATE).astype(np.float32)
    (endless,) = isolated.transcribe(np.concatenate([PAUSE, noise, PAUSE]), sample_rate=RATE)
    assert (endless.text, endless.complete, endless.stats.capped_frames > 500) == ("", False, True)
    (burst,) = IsolatedRecognizer.load(max_extensions=50).transcribe(
        np.r_[PAUSE, noise[:RATE], PAUSE], sample_rate=RATE
    )
    assert 0 < burst.stats.paths_extended <= 3 * 50
    assert burst.stats.capped_frames
    (by_beam,) = IsolatedRecognizer.load(search="beam").transcribe(np.r_[PAUSE, noise[:RATE], PAUSE], sample_rate=RATE)
    assert by_beam.stats.capped_frames


def test_syllable_features_are_the_front_ends_and_the_models_are_distributions():
    samples, model = said(0.2, 1.2), SyllableModel.read(checkpoint("syllables"))
    cepstra = FrontEnd(FEATURES).cepstra(torch.from_numpy(samples)[None], torch.tensor([len(samples)]))[0][0].numpy()
    assert Streams()(samples)[0, 1:90, 1:] == pytest.approx(cepstra[1:90, 1:], abs=0.05)
    assert np.exp(model.outputs).sum(axis=1) == pytest.approx(1, abs=1e-4)
    whole = [Forward()(torch.zeros(2, length, 10), model.chain(1)).exp() for length in range(1, 400)]
    assert sum(whole).tolist() == pytest.approx([1, 1], abs=0.01)


def test_what_cannot_work_is_refused(tmp_path):
    (lexicon := tmp_path / "empty.dict").write_text("pause SIL\n")
    with pytest.raises(FileError, match=r"empty\.dict: it has no words"):
        IsolatedRecognizer.load(lexicon=lexicon)
    for given in ({"search": "envelope"}, {"rough_score": "median"}, {"short_list": 0}, {"beam": 9}):
        with pytest.raises(ArgumentError, match=next(iter(given))):
            IsolatedRecognizer.load(**given)
