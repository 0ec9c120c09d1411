"""Nothing is lost, done twice, mixed or overwritten."""

import contextlib
import json
import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.recognition.jobs.fatal import Fatal
from tests.recognition.jobs.support import make_scores, text_of, wait_until
from tests.support import SAMPLE, SAMPLE_TEXT, SEEDS, damaged, run, start
from torchdecode import FileError, run_job
from torchdecode.audio.sources.source import Source
from torchdecode.recognition.jobs.job import Job
from torchdecode.recognition.jobs.outputs import file_name


@pytest.fixture
def job(tmp_path):
    scores, tokens, expected = make_scores(tmp_path, 5)

    def job(output="out.txt", inputs=scores, **options):
        summary = run_job(inputs, tmp_path / output, tokens=tokens, **options)
        return summary.finished, summary.resumed, list(summary.failures)

    job.scores, job.tokens, job.expected, job.output = scores, tokens, expected, tmp_path / "out.txt"
    return job


def test_failures_are_tried_again_and_take_their_place(job):
    good = (broken := job.scores / "r0001.npy").read_bytes()
    broken.write_bytes(good[:150])
    assert [job(), job()] == [(4, 0, ["r0001"]), (0, 4, ["r0001"])]
    broken.write_bytes(good)
    assert [job(), job()] == [(1, 4, []), (0, 5, [])]
    assert job.output.read_text() == job.expected


def test_new_and_changed_recordings_are_done_and_a_deleted_output_starts_afresh(job, tmp_path):
    job()
    expected = make_scores(tmp_path, 7)[2]
    shutil.copy(job.scores / "r0004.npy", job.scores / "r0002.npy")
    assert job() == (3, 4, [])
    assert job.output.read_text() == expected.replace(text_of(2), text_of(4))
    job.output.unlink()
    assert job() == (7, 0, [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda job: {"word_bonus": 1}, "made with another word-bonus"),
        (lambda job: {"format": "ctm"}, "made with another format"),
        (lambda job: job.tokens.write_text(job.tokens.read_text().lower()), "made with another tokens"),
        (lambda job: {"inputs": job.scores / "r0001.npy"}, "'r0000', which is not among the inputs"),
        (lambda job: job.output.write_text(job.expected.replace("BO", "my fix")), "has been changed"),
        (lambda job: job.output.with_name(".out.txt.job").unlink(), "is not this job's"),
    ],
)
def test_what_is_not_this_jobs_needs_the_flag(job, change, message):
    job()
    options = options if isinstance(options := change(job), dict) else {}
    before = job.output.read_bytes()
    with pytest.raises(FileError, match=rf"out\.txt: .*{message}.*--overwrite"):
        job(**options)
    assert job.output.read_bytes() == before
    job(**options, overwrite=True)
    job("fresh.txt", **options)
    assert job.output.read_bytes() == job.output.with_name("fresh.txt").read_bytes()
    assert job(**options)[0] == 0


def test_another_revision_of_a_hubs_model_is_noticed_where_both_are_known(tmp_path, monkeypatch):
    def run_with(revision):
        config = revision and tmp_path / "snapshots" / revision / "config.json"
        monkeypatch.setattr("torchdecode.acoustic.hub.fetch_optional", lambda *_: config)
        task = Fatal(folder=str(tmp_path), model="some/model")
        with contextlib.closing(Job(task, [Source("a", "a")], tmp_path / "out.txt", [], overwrite=False)) as job:
            return len(list(job.run(1, None)))

    assert [run_with(revision) for revision in ("old", "old", None)] == [1, 0, 0]
    with pytest.raises(FileError, match="made with another model-revision"):
        run_with("new")


def test_a_grammars_imports_are_part_of_the_job(job, tmp_path):
    (grammar := tmp_path / "main.gram").write_text("#JSGF V1.0;\nimport <words.word>;\npublic <all> = <word>;")
    (imported := tmp_path / "words.gram").write_text("#JSGF V1.0;\npublic <word> = AO | BO | CO | DO | EO;")
    assert [job(grammar=grammar), job(grammar=grammar)] == [(5, 0, []), (0, 5, [])]
    imported.write_text(imported.read_text().replace("AO", "GO"))
    with pytest.raises(FileError, match="made with another grammar"):
        job(grammar=grammar)


@pytest.mark.parametrize("kind", ["text", "ctm"])
def test_a_cut_at_any_byte_of_the_last_result_is_mended(job, kind):
    np.save(job.scores / "r0002.npy", np.zeros((0, 20)))
    job(format=kind)
    journal = job.output.with_name(".out.txt.job")
    output, records = job.output.read_bytes(), journal.read_bytes()
    last_result, last_record = output.index(b"r0004"), records.rindex(b'{"id"')
    cuts = [(last_result, end, 1) for end in range(last_record, len(records), 7)]
    for output_end, journal_end, redone in cuts + [(end, None, 0) for end in range(last_result, len(output))]:
        job.output.write_bytes(output[:output_end])
        journal.write_bytes(records[:journal_end])
        assert job(format=kind) == (redone, 5 - redone, [])
        assert job.output.read_bytes() == output


@given(seed=SEEDS)
def test_a_damaged_journal_gives_a_whole_output_or_our_error(scratch, seed):
    (scores, tokens, _), output = make_scores(scratch, 3), scratch / "out.txt"
    output.unlink(missing_ok=True)
    (journal := scratch / ".out.txt.job").unlink(missing_ok=True)
    run_job(scores, output, tokens=tokens)
    journal.write_bytes(damaged(journal.read_bytes(), seed))
    with contextlib.suppress(FileError):
        run_job(scores, output, tokens=tokens)
    assert [line.split()[0] for line in output.read_text().splitlines()] == ["r0000", "r0001", "r0002"]


def test_a_folder_resumes_and_keeps_edits_and_strangers(job, tmp_path):
    assert job("subs", format="srt") == (5, 0, [])
    first, second, *_ = sorted((tmp_path / "subs").glob("*.srt"))
    first.write_text("corrected")
    text = second.read_text()
    second.unlink()
    assert job("subs", format="srt") == (0, 5, [])
    assert (first.read_text(), second.read_text()) == ("corrected", text)
    make_scores(tmp_path, 6)
    (stranger := tmp_path / "subs" / "r0005.srt").write_text("mine")
    with pytest.raises(FileError, match=r"r0005\.srt: it exists"):
        job("subs", format="srt")
    assert job("subs", format="srt", overwrite=True) == (1, 5, [])
    assert text_of(5) in stranger.read_text()


def test_no_id_leads_out_of_the_folder(job, tmp_path):
    names = ["../up", str(tmp_path / "absolute"), "..", "a\\..\\b", "C:x", "é" * 300, "é" * 301, "nul\0", "\ud800"]
    records = (json.dumps({"id": name, "audio_filepath": "scores/r0001.npy"}) for name in names)
    (manifest := tmp_path / "m.jsonl").write_text("\n".join(records))
    before = set(tmp_path.rglob("*"))
    assert job("deep/out", manifest, format="vtt") == (len(names), 0, [])
    assert {path.parent for path in set(tmp_path.rglob("*")) - before if path.is_file()} == {tmp_path / "deep" / "out"}
    assert len(list((tmp_path / "deep" / "out").glob("*.vtt"))) == len(names)


@given(st.lists(st.text("./\\%2Fa", min_size=1), unique=True))
def test_ids_get_distinct_plain_names(names):
    assert len(
        {Path("out", file_name(name)) for name in names if Path(file_name(name)).name == file_name(name)}
    ) == len(names)


@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path):
    scores, tokens, expected = make_scores(tmp_path, 60)
    command = ("transcribe", scores, "--tokens", tokens, "-o", output := tmp_path / "out.txt")
    run(*command[:-2])  # Fills the cache.
    status, _, messages = run(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)))
    assert (status, messages) == (1, [f"error: {tmp_path}/.out.txt.job: File too large"])
    assert 10 < (kept := output.read_text().count("\n")) < 60
    status, _, (summary,) = run(*command)
    assert (status, output.read_text()) == (0, expected)
    assert summary.startswith(f"{60 - kept} of 60 recordings done, {kept} done before; ")


@pytest.mark.slow
def test_killed_and_interrupted_runs_add_up_to_an_undisturbed_one(recognizer, tmp_path, interruptible):
    (manifest := tmp_path / "wav.scp").write_text("".join(f"r{number} {SAMPLE}\n" for number in range(90)))
    command, kept = ("transcribe", manifest, "-o", output := tmp_path / "out.txt"), set()

    def lines():
        return output.read_text().splitlines() if output.exists() else []

    for jobs, interruption in ((1, signal.SIGKILL), (2, signal.SIGINT), (2, signal.SIGKILL), (1, signal.SIGINT)):
        with start(*command, "--jobs", jobs, start_new_session=True) as process:
            wait_until(lambda: len(lines()) > len(kept) + 2)  # noqa: B023
            if not kept:
                with pytest.raises(FileError, match="another job is writing"):
                    run_job(manifest, output)
            (os.killpg if interruption == signal.SIGINT else os.kill)(process.pid, interruption)
            messages = process.communicate(timeout=60)[1]  # It ends only once the workers have gone too.
        assert interruption == signal.SIGKILL or (process.returncode, "Traceback" in messages) == (130, False)
        assert kept < set(lines()) and len(set(lines())) == len(lines()) < 90
        kept = set(lines())
    assert run(*command, "--jobs", 2)[0] == 0
    assert lines() == [f"r{number} {SAMPLE_TEXT}" for number in range(90)]


def test_a_default_that_an_earlier_release_recorded_changes_nothing(job):
    job()
    journal = job.output.with_name(f".{job.output.name}.job")
    journal.write_text(journal.read_text().replace('"command"', '"search": "beam", "nbest": 1, "command"', 1))
    assert job()[:2] == (0, 5)
