import contextlib
import importlib.metadata
import json
import os
import pty
import shutil
import subprocess
import sys

import pytest

from tests.support import SAMPLE, SAMPLE_TEXT, run, start
from torchdecode import read_graph

LINE = f"{SAMPLE.stem} {SAMPLE_TEXT}\n"


def test_transcribe_with_defaults_prints_only_the_result(recognizer):
    assert run("transcribe", SAMPLE.parent) == (0, LINE, [])


def test_json_lines_follow_the_ending_and_can_be_scored(small, tmp_path):
    audio, output = shutil.copy(SAMPLE, tmp_path / 'my "café".flac'), tmp_path / "out.jsonl"
    flags = ["--lexicon", small["lexicon"], "--lm", small["lm"], "--engine", "reference", "--max-hypotheses", 60]
    assert run("transcribe", audio, "-o", output, *flags) == (0, "", [])
    record = json.loads(output.read_text(encoding="utf-8"))
    assert (record["id"], record["text"], record["complete"]) == ('my "café"', SAMPLE_TEXT, True)
    assert [word["word"] for word in record["words"]] == SAMPLE_TEXT.split()
    assert 0 < record["words"][0]["start"] < record["words"][-1]["end"] < 3.5
    assert record["score"] == pytest.approx(sum(record[f"{part}_score"] for part in ("acoustic", "lm", "penalty")))
    assert record["nbest"] == [{"text": SAMPLE_TEXT, "score": record["score"], "tags": []}]
    assert record["stats"]["search_seconds"] > 0
    assert record["stats"]["states_per_frame"] <= 60

    (reference := tmp_path / "text").write_text(f'my_"café" {SAMPLE_TEXT.upper()} THERE\n', encoding="utf-8")
    assert run("score", reference, output)[1].startswith("WER 6.25% (1 errors in 16 words")


def test_a_built_lm_gives_alternatives_and_word_graphs(small, tmp_path):
    (text := tmp_path / "text.txt").write_text(f"{SAMPLE_TEXT}\n" + "how could i\nand the day\nnot i\n" * 3)
    lm = tmp_path / "lm.arpa"
    assert run("lm", "build", text, "-o", lm, "--cutoffs", "0,0,1") == (0, "", [])
    flags = ["--lexicon", small["lexicon"], "--lm", lm]
    status, output, _ = run("transcribe", SAMPLE, *flags, "--nbest", 2, "--search", "two-pass")
    first, second = (line.split(maxsplit=1) for line in output.splitlines())
    assert (status, first, second[0]) == (0, [f"{SAMPLE.stem}-1", SAMPLE_TEXT], f"{SAMPLE.stem}-2")
    assert second[1] != SAMPLE_TEXT

    both = [SAMPLE, shutil.copy(SAMPLE, tmp_path / "again.flac"), *flags, "--format", "slf"]
    assert run("transcribe", *both) == (
        1,
        "",
        ["error: 2 recordings make as many .slf files, so -o must name a folder"],
    )
    assert run("transcribe", *both, "-o", tmp_path / "graphs")[:2] == (0, "")
    assert [read_graph(path).nbest(1)[0].text for path in (tmp_path / "graphs").glob("*.slf")] == [SAMPLE_TEXT] * 2


def test_set_reaches_the_settings_without_a_flag(small):
    def effort(*flags):
        files = ["--lexicon", small["lexicon"], "--lm", small["lm"]]
        return json.loads(run(flags[0], SAMPLE, *files, "--format", "jsonl", *flags[1:])[1])["stats"]["paths_extended"]

    two_pass, switches = ("transcribe", "--search", "two-pass"), ("word-envelope=inf", "branch_ordering=False")
    assert 0 < effort(*two_pass) < effort(*two_pass, *(f"--set={one}" for one in switches))
    assert 0 < effort("isolated", "--set", "max_extensions=2", "--set", "rough_score=minimum") < effort("isolated")


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ("merging", "--set takes the name of a search setting, = and a value, got 'merging'"),
        ("cls=1", "--set takes the name of a search setting, = and a value, got 'cls=1'"),
        ("word_beam=3", "word_beam has a flag of its own, --word-beam"),
        ("acoustic_look_ahead=maybe", "acoustic_look_ahead must be True or False, got 'maybe'"),
    ],
)
def test_set_refuses_what_cannot_work(pair, message):
    assert run("transcribe", SAMPLE, "--set", pair) == (1, "", [f"error: {message}"])


@pytest.mark.parametrize("engine", ["auto", "tensor"])
def test_bad_recordings_get_a_line_each_and_the_rest_are_decoded(recognizer, tmp_path, engine):
    contents = {"empty.wav": b"", "cut.flac": SAMPLE.read_bytes()[:30000], "notes.mp3": b"Dear diary," * 50}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    bad = [tmp_path / name for name in (*contents, "missing.wav")]
    status, output, messages = run("transcribe", *bad[:2], SAMPLE, *bad[2:], "--engine", engine, "--batch-size", 2)
    assert (status, output) == (1, LINE)
    assert [message.split(": ")[:2] for message in messages] == [["error", str(path)] for path in bad]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SAMPLE, SAMPLE.parent], "is also that of"),
        ([SAMPLE, "--model", "nowhere"], "nowhere: no such folder"),
        ([SAMPLE, "--lm", "nothing.arpa"], "nothing.arpa: No such file"),
        ([SAMPLE, "--device", "cuda:99"], "the device cuda:99 is not there"),
        ([SAMPLE, "--device", "gpu"], "device must be cpu, cuda, cuda:N, mps"),
        ([SAMPLE, "--beam", "-1"], "beam must be positive"),
        ([SAMPLE, "-o", "nowhere/out.txt"], "out.txt: its folder is missing"),
        ([SAMPLE, "-o", "talk.wav"], "names an audio file"),
        ([SAMPLE, "-o", "kept", "--lexicon", "kept"], "would overwrite an input"),
        ([SAMPLE, "-o", "kept"], "kept: it exists, and is not this job's"),
        (["missing.wav", "-o", "kept", "--overwrite"], "missing.wav: No such file"),
        ([SAMPLE, "--nbest", "2", "--format", "ctm"], "only text and jsonl"),
    ],
)
def test_mistakes_give_one_line_and_lose_nothing(recognizer, tmp_path, arguments, message):
    (tmp_path / "kept").write_text("precious")
    status, output, messages = run("transcribe", *arguments, cwd=tmp_path)
    assert (status, output, len(messages)) == (1, "", 1)
    assert message in messages[0]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_a_terminal_gets_a_progress_bar_and_the_output_stays_clean(recognizer):
    screen, terminal = pty.openpty()
    with start("transcribe", SAMPLE, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):
            while more := os.read(screen, 4096):
                shown += more
        assert process.stdout.read() == LINE
    os.close(screen)
    assert b"Transcribing" in shown


def test_lm_convert_and_perplexity(small, tmp_path):
    (text := tmp_path / "text").write_text("WHICH zebra the day\n\n<s> been </s>\n")
    log10 = (-0.3 - 1.2 - 0.5 - 0.1 - 1.1) + (-0.2 - 1.2 - 0.4)
    expected = f"perplexity {10 ** (-log10 / 6):.3f} (2 sentences, 5 words, 1 of them unknown)\n"
    assert run("lm", "convert", small["lm"], mapped := tmp_path / "lm.safetensors") == (0, "", [])
    assert run("lm", "perplexity", mapped, text) == (0, expected, [])
    assert "must end in" in run("lm", "convert", mapped, tmp_path / "lm.bin")[2][0]


def test_help_does_not_import_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "torchdecode", "transcribe", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numba", "numpy"}


def test_the_version_is_that_of_the_package():
    assert run("--version") == (0, f"torchdecode {importlib.metadata.version('torchdecode')}\n", [])
