import pytest

import torchdecode
from tests.support import SAMPLE, SAMPLE_TEXT
from torchdecode.training.tune import compass_search


def test_the_compass_search_finds_the_bottom_of_a_bowl_and_tries_nothing_twice():
    tried = []

    def height(point):
        tried.append(tuple(point.values()))
        return (point["a"] - 2.75) ** 2 + (point["b"] + 1.5) ** 2

    assert compass_search(height, {"a": 0, "b": 0}, {"a": 1, "b": 2}) == {"a": 2.75, "b": -1.5}
    assert len(tried) == len(set(tried))


def test_tuning_mends_a_bad_weight_and_names_what_it_cannot_read(small, tmp_path):
    (tmp_path / SAMPLE.name).symlink_to(SAMPLE)
    (tmp_path / "broken.wav").write_bytes(b"not audio")
    (tmp_path / "text").write_text(f"{SAMPLE.stem} {SAMPLE_TEXT}\nbroken a b\n")
    trials = []
    tuning = torchdecode.tune(tmp_path, word_bonus=60, on_trial=trials.append, **small)
    assert tuning.before == trials[0] and tuning.before.settings == {"lm_weight": 7.5, "word_bonus": 60}
    assert tuning.after.errors.errors < tuning.before.errors.errors
    assert list(tuning.failures) == ["broken"]
    (transcript,) = torchdecode.Recognizer.load(**small, **tuning.after.settings).transcribe(SAMPLE)
    assert torchdecode.word_errors({"a": SAMPLE_TEXT}, {"a": transcript.text}) == tuning.after.errors

    (tmp_path / SAMPLE.name).unlink()
    with pytest.raises(torchdecode.FileError, match="none of its recordings can be read"):
        torchdecode.tune(tmp_path, **small)
