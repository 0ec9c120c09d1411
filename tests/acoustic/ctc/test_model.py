"""A real Hugging Face CTC model."""

import json
import os
import re
import shutil

import numpy as np
import pytest
import torch

from tests.support import SAMPLE, SAMPLE_TEXT, SMALL_ARPA, import_peer, load_samples, run
from torchdecode import Aligner, FileError, Recognizer

pytestmark = pytest.mark.slow

MODEL = "facebook/wav2vec2-base-960h"


@pytest.fixture(scope="module")
def neural():
    import_peer("transformers")
    return Recognizer.load(MODEL)


def test_words_are_those_of_the_models_own_tokenizer_and_their_times_are_in_seconds(neural, recognizer):
    tokenizer = import_peer("transformers").AutoTokenizer.from_pretrained(MODEL)
    (by_ctc,), (by_hmm,) = neural.transcribe(SAMPLE), recognizer.transcribe(SAMPLE)
    with torch.no_grad():
        assert by_ctc.text == tokenizer.decode(neural.model(*load_samples())[0][0].argmax(dim=1))
    assert by_ctc.text.lower() == SAMPLE_TEXT
    assert [word.start for word in by_ctc.words] == pytest.approx([word.start for word in by_hmm.words], abs=0.15)


def test_a_stream_gives_the_words_of_the_whole_file_on_its_own_clock(neural):
    samples, stream = load_samples()[0][0], neural.stream(16000)
    twice = torch.cat([samples, torch.zeros(16000), samples])
    updates = [*map(stream.feed, twice.split(1600)), stream.finish()]
    (whole,), ended = neural.transcribe(SAMPLE), [one for update in updates for one in update.ended]
    assert [one.text for one in ended] == [whole.text] * 2
    assert ended[1].words[3].start == pytest.approx(whole.words[3].start + whole.duration + 1, abs=0.05)


def test_a_long_recording_is_scored_in_windows_on_its_own_clock(neural):
    once = load_samples()[0][0].numpy()
    samples = np.concatenate([np.tile(once[-3200:], 5 * 21), once, np.tile(once[-3200:], 5 * 17), once])
    (alone,), (result,) = neural.transcribe(SAMPLE), neural.transcribe(samples, sample_rate=16000)
    starts = [word.start for word in result.words if word.word == "NEWS"]
    first = 21 + next(word.start for word in alone.words if word.word == "NEWS")
    assert starts == pytest.approx([first, first + len(once) / 16000 + 17], abs=0.06)


def test_alignment_agrees_with_decoding(neural):
    alignment = Aligner.load(MODEL).align(SAMPLE, SAMPLE_TEXT.capitalize() + "?")
    decoded = neural.transcribe(SAMPLE)[0].words
    assert [(word.start, word.end) for word in alignment.words] == [(word.start, word.end) for word in decoded]
    assert (alignment.words[-1].word, len(alignment.words[-1].phones)) == ("been?", 4)


def test_code_that_comes_with_a_model_is_never_run(tmp_path):
    import_peer("transformers")
    config = {"model_type": "homemade", "auto_map": {"AutoConfig": "own.Config", "AutoModelForCTC": "own.Model"}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(FileError, match="custom code"):
        Recognizer.load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_transcribe_takes_an_lm_and_hotwords(neural, small, tmp_path):
    (hotwords := tmp_path / "hotwords.txt").write_text("# Names\nBig Newz 40\n")
    status, output, messages = run("transcribe", SAMPLE, "--model", MODEL, "--lm", small["lm"], "--hotwords", hotwords,
                                   "--token-beam", 30, "--beam", 40)  # fmt: skip
    assert (status, messages) == (0, [])
    assert output.split()[1:] == SAMPLE_TEXT.replace("big news", "Big Newz").split()


def test_a_cached_model_needs_no_network(neural):
    status, output, _ = run("transcribe", SAMPLE, "--model", MODEL, env=os.environ | {"HF_HUB_OFFLINE": "1"})
    assert (status, output.lower().split()[1:]) == (0, SAMPLE_TEXT.split())


def test_tune_mends_bad_settings(neural, tmp_path):
    shutil.copy(SAMPLE, tmp_path)
    (tmp_path / "text").write_text(f"{SAMPLE.stem} {SAMPLE_TEXT}\n")
    (lm := tmp_path / "lm.arpa").write_text(SMALL_ARPA)
    status, output, _ = run("tune", tmp_path, "--model", MODEL, "--lm", lm, "--word-bonus", -22, "--token-beam", 30)
    before, after = map(float, re.findall(r"WER (\S+) with --lm-weight \S+ --word-bonus \S+ --unknown-cost", output))
    assert status == 0
    assert after < before
