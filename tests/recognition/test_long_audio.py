import itertools
import tracemalloc

import numpy as np
import pytest
import soundfile

from tests.audio.test_read import SAMPLES
from tests.support import SAMPLE_TEXT
from torchdecode import Recognizer, word_errors
from torchdecode.audio.pieces import cut_into_pieces
from torchdecode.audio.read import audio_blocks
from torchdecode.results.files.transcripts import read_texts


def is_in_order(words):
    return all(before.start < before.end <= after.start for before, after in itertools.pairwise(words))


@pytest.mark.slow
def test_joined_recordings_are_as_good_as_apart_and_keep_their_times(recognizer, corpora):
    texts = dict(itertools.islice(read_texts(corpora / "clean" / "text").items(), 30))
    parts = [soundfile.read(corpora / "clean" / f"{name}.flac", dtype="float32")[0] for name in texts]
    *apart, joined = recognizer.transcribe([*parts, np.concatenate(parts)], sample_rate=16000, nbest=3)
    said = {"all": " ".join(texts.values())}
    assert (
        word_errors(said, {"all": joined.text}).wer
        <= word_errors(said, {"all": " ".join(one.text for one in apart)}).wer + 1.5
    )

    starts = np.cumsum([0, *map(len, parts)]) / 16000
    expected = {
        (word.word, round(start + word.end, 1)) for one, start in zip(apart, starts, strict=False) for word in one.words
    }
    assert sum((word.word, round(word.end, 1)) in expected for word in joined.words) > 0.7 * len(joined.words)
    assert is_in_order(joined.words) and joined.duration == starts[-1]
    assert len({one.text for one in joined.nbest}) == 3
    assert [one.score for one in joined.graph.nbest(3)] == pytest.approx([one.score for one in joined.nbest], abs=0.1)


@pytest.mark.parametrize("engine", ["compiled", "tensor"])
def test_without_pauses_pieces_overlap_and_no_word_is_lost_or_doubled(small, monkeypatch, engine):
    monkeypatch.setattr("torchdecode.audio.pieces._LEAST_PAUSE", 99)
    samples = np.tile(SAMPLES, 21)
    assert sum(piece.cut < np.inf for piece in cut_into_pieces([samples], 16000)) >= 2
    (result,) = Recognizer.load(**small, engine=engine, max_hypotheses=100).transcribe(samples, sample_rate=16000)
    assert result.text == " ".join([SAMPLE_TEXT] * 21) == result.graph.nbest(1)[0].text
    assert is_in_order(result.words) and result.complete
    assert result.score == pytest.approx(result.graph.nbest(1)[0].score)


def test_a_grammar_meets_each_piece(recognizer):
    pause = np.random.default_rng(0).normal(0, 1e-3, 12 * 16000).astype(np.float32)
    (result,) = Recognizer.load(grammar=[SAMPLE_TEXT]).transcribe(np.tile(np.r_[SAMPLES, pause], 4), sample_rate=16000)
    assert (result.text, result.matched) == (" ".join([SAMPLE_TEXT] * 4), True)


def test_an_hour_is_read_in_little_memory(tmp_path):
    with soundfile.SoundFile(path := tmp_path / "hour.wav", "w", 8000, 1) as file:
        for _ in range(3600 * 8000 // len(SAMPLES) + 1):
            file.write(SAMPLES)
    tracemalloc.start()
    seconds = sum(len(piece.samples) for piece in cut_into_pieces(audio_blocks(path, None, 16000), 16000)) / 16000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seconds > 3600 and peak < 20e6
