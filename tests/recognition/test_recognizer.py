import json
import operator
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr
import torch

from tests.support import SAMPLE, SAMPLE_TEXT, timed_words, untimed
from torchdecode import ArgumentError, FileError, Recognizer, run_job, word_errors


def error_rate(recognizer, folder):
    return word_errors(folder / "text", {result.id: result.text for result in recognizer.transcribe(folder)}).wer


def test_files_folders_and_samples_give_the_same_result(recognizer):
    integers, _ = soundfile.read(SAMPLE, dtype="int16")
    inputs = [SAMPLE, str(SAMPLE.parent), integers, torch.tensor(integers / 32768)]
    results = recognizer.transcribe(inputs, sample_rate=16000)
    assert [result.id for result in results] == [SAMPLE.stem, SAMPLE.stem, None, None]
    assert results[0].text == SAMPLE_TEXT
    assert len({(result.words, result.score) for result in results}) == 1


@pytest.mark.parametrize("rate", [22050, 48000])
def test_other_sample_rates(recognizer, tmp_path, rate):
    soundfile.write(path := tmp_path / "a.wav", soxr.resample(soundfile.read(SAMPLE)[0], 16000, rate), rate)
    assert recognizer.transcribe(path)[0].text == SAMPLE_TEXT


@pytest.mark.parametrize("loudness", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("length", [0, 1, 200, 48000])
def test_silence_and_very_short_recordings_have_no_words(recognizer, length, loudness):
    samples = np.random.default_rng(0).normal(0, loudness, length)
    assert recognizer.transcribe(samples, sample_rate=16000)[0].words == ()


def test_word_times_match_another_aligner(recognizer, corpora):
    expected = {}
    for line in (corpora / "aligned" / "words.ctm").read_text().splitlines():
        name, _, start, duration, word = line.split()[:5]
        expected.setdefault((name, word.lower()), []).append((float(start), float(start) + float(duration)))
    errors = [
        np.abs(np.subtract(expected[result.id, word.word], (word.start, word.end))).max(axis=1).min()
        for result in recognizer.transcribe(corpora / "aligned")
        for word in result.words
        if (result.id, word.word) in expected
    ]
    assert len(errors) > 700
    assert np.median(errors) <= 0.025


def test_batches_are_formed_by_length_and_come_back_in_order(recognizer):
    samples = soundfile.read(SAMPLE)[0]
    recordings = [samples[:12000], samples[:0], samples[:30000], samples[:1], samples[:20000]]
    batched = Recognizer.load(engine="tensor", batch_size=2).transcribe(recordings, sample_rate=16000)
    assert list(map(timed_words, batched)) == list(
        map(timed_words, recognizer.transcribe(recordings, sample_rate=16000))
    )


def test_earlier_recordings_change_nothing(recognizer, corpora):
    recognizer.transcribe(sorted((corpora / "clean").glob("*.flac"))[:3])
    assert untimed(recognizer.transcribe(SAMPLE)[0]) == untimed(Recognizer.load().transcribe(SAMPLE)[0])


@pytest.mark.slow
def test_read_speech_is_no_worse_than_with_pocketsphinx(recognizer, corpora):
    assert error_rate(recognizer, corpora / "clean") <= 28.59


@pytest.mark.parametrize(("model", "pocketsphinx_wer"), [(None, 23.67), ("an4_ci_cont", 38.81)])
def test_own_lexicon_and_lm_are_no_worse_than_with_pocketsphinx(corpora, sphinx_data, model, pocketsphinx_wer):
    files = {"lexicon": corpora / "an4-train" / "an4.dic", "lm": corpora / "an4-train" / "an4.lm"}
    with pytest.warns(match="lacks 5 of the words"):
        recognizer = Recognizer.load(sphinx_data / model if model else "en-us", **files)
    assert error_rate(recognizer, corpora / "an4-test") <= pocketsphinx_wer


def test_semi_continuous_model_with_skips(sphinx_data):
    folder = sphinx_data / "tidigits"
    recognizer = Recognizer.load(folder / "hmm", lexicon=folder / "lm/tidigits.dic", lm=folder / "lm/tidigits.lm.bin")
    samples = np.fromfile(folder / "dhd.2934z.raw", "<i2")
    assert recognizer.transcribe(samples, sample_rate=16000)[0].text == "two nine three four zero"


@pytest.mark.parametrize(
    ("audio", "rate", "message"),
    [
        (np.zeros(10), None, "need their sample_rate"),
        (np.zeros((100, 2)), 16000, r"\(channel, sample\), got \(100, 2\)"),
        (np.zeros(10, np.int32), 16000, "int32"),
        (np.full(10, np.nan), 16000, "nan"),
        ([0.1, 0.2], 16000, "got float"),
    ],
)
def test_bad_samples_are_refused(recognizer, audio, rate, message):
    with pytest.raises(ArgumentError, match=message):
        recognizer.transcribe(audio, sample_rate=rate)


def test_transcribe_each_is_lazy_and_goes_on_after_a_bad_file(recognizer, tmp_path):
    recordings = iter([SAMPLE, tmp_path / "absent.wav", SAMPLE])
    each = recognizer.transcribe_each(recordings)
    assert next(each).text == SAMPLE_TEXT and operator.length_hint(recordings) == 2
    with pytest.raises(FileError, match=r"absent\.wav"):
        next(each)
    assert [one.text for one in each] == [SAMPLE_TEXT]
    with pytest.raises(ArgumentError, match="alternatives"):
        recognizer.transcribe_each(SAMPLE, nbest=0)


def test_as_dict_is_what_jsonl_holds(recognizer, tmp_path):
    run_job(SAMPLE, tmp_path / "out.jsonl", nbest=2)
    written, own = json.loads((tmp_path / "out.jsonl").read_text()), recognizer.transcribe(SAMPLE, nbest=2)[0].as_dict()
    assert own.pop("stats").keys() == written.pop("stats").keys() and own == written


def test_items_of_a_hugging_face_dataset(recognizer):
    samples = soxr.resample(soundfile.read(SAMPLE)[0], 16000, 22050)
    decoded = SimpleNamespace(data=torch.from_numpy(samples)[None], sample_rate=22050)
    items = [
        {"path": None, "array": samples, "sampling_rate": 22050},
        {"audio": {"bytes": SAMPLE.read_bytes(), "path": "not here.flac"}, "text": "other columns"},
        {"audio": SimpleNamespace(get_all_samples=lambda: decoded)},
        {"bytes": None, "path": str(SAMPLE)},
    ]
    assert [one.text for one in recognizer.transcribe(items[0]) + recognizer.transcribe(items)] == [SAMPLE_TEXT] * 5
    with pytest.raises(ArgumentError, match=r"needs .array.* but has speech"):
        recognizer.transcribe({"speech": samples})
