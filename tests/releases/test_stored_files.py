"""What users stored with a release opens whole. These tests only ever grow."""

import json
import shutil

import pytest

from tests.releases import stored
from tests.support import run


def test_models_adaptations_lms_and_lattices_read_as_they_did(release):
    today = stored.read_all(release)
    for name, then in stored.load_json(release / "contents.json").items():
        assert today[name]["text"] == then["text"], name
        rounding = {"rel": 0.05 if name == "head.safetensors" else 1e-3}  # int8 differs by 4% between processors.
        assert today[name]["numbers"] == pytest.approx(then["numbers"], **rounding), name


def results_in(journal):
    _, *lines, _ = journal.read_text().split("\n")  # Without the header, and a line that was cut off.
    return {record["id"]: record["result"] for record in map(json.loads, lines)}


@pytest.mark.parametrize("output", stored.JOBS)
def test_a_half_done_job_goes_on(release, tmp_path, output):
    if not (release / output).exists():
        pytest.skip("this release had no such job")
    folder = shutil.copytree(release, tmp_path / "job")
    stored.lay_out_audio(folder)
    path = folder / output
    journal = folder / f".{output}.job" if path.suffix else path / ".srt.job"
    before = results_in(journal)
    assert 0 < len(before) < len(stored.RECORDINGS)

    status, _, messages = run(*stored.JOBS[output], "audio", "-o", output, cwd=folder)
    assert status == 0 and f"{len(before)} done before" in messages[-1]
    after = results_in(journal)
    assert list(after) == stored.RECORDINGS and before.items() <= after.items()
    files = [path] if path.suffix else sorted(path.glob("*.srt"))
    assert "".join(file.read_text() for file in files) == "".join(f"{result}\n" for result in after.values())
