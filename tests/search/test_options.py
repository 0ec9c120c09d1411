"""Keywords, flags and help all come from the options."""

import re
import runpy
import subprocess

import pytest

from tests.support import ROOT, SAMPLE, SAMPLE_TEXT, import_peer, run
from torchdecode.search.choice import all_settings
from torchdecode.search.isolated.options import SyllabicOptions

PROGRAM = """\
from torchdecode import Decoder, IsolatedRecognizer, Recognizer, train, tune

Decoder.hmm(lm_look_ahead="unigram", search="two-pass", merging=False, max_hypotheses=float("inf"))
Decoder.ctc(["a"], unknown_cost=2, sum_alignments=True)
Recognizer.load(silence_cost=2, token_beam=3)
tune("folder", beam=20)
Decoder.hmm(lm_wieght=3)  # wrong
Decoder.hmm(lm_look_ahead="bigram")  # wrong
Decoder.hmm(token_beam=3)  # wrong
Decoder.ctc(["a"], silence_cost=2)  # wrong
Recognizer.load(beam="wide")  # wrong
IsolatedRecognizer.load(short_list=0.5)  # wrong
train("folder", "lexicon", "out", emissions="round")  # wrong
"""


def test_the_keyword_types_are_up_to_date():
    for path, text in runpy.run_path(ROOT / "scripts" / "write_keywords.py")["modules"]().items():
        assert path.read_text() == text, "run scripts/write_keywords.py"


@pytest.mark.slow
def test_mypy_knows_the_settings(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    (program := tmp_path / "program.py").write_text(PROGRAM)
    report, _, _ = import_peer("mypy.api").run([str(program)])
    rejected = {int(number) for number in re.findall(r"program\.py:(\d+): error", report)}
    assert rejected == {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("wrong")}, report


@pytest.mark.parametrize(
    ("command", "settings"), [("transcribe", all_settings()), ("isolated", SyllabicOptions.settings())]
)
def test_help_explains_every_setting(command, settings, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    _, text, _ = run(command, "--help")
    assert [name for name, declared in settings.items() if declared.setting.help not in text] == []


@pytest.mark.parametrize("command", ["transcribe", "listen", "plot", "tune", "adapt"])
def test_set_reaches_the_search_of_every_command(command, small, tmp_path):
    (tmp_path / SAMPLE.name).symlink_to(SAMPLE)
    (tmp_path / "text").write_text(f"{SAMPLE.stem} {SAMPLE_TEXT}\n")
    own = {"listen": [], "plot": [tmp_path, "-o", "out.png"], "adapt": [tmp_path, "-o", "out.safetensors"]}
    language = [f"--{name}={path}" for name, path in small.items()]
    arguments = [command, *own.get(command, [tmp_path]), *language, "--set", "dividing_state=3"]
    # Only a search that knows the model can tell that this is too high.
    status, _, messages = run(*arguments, cwd=tmp_path, stdin=subprocess.DEVNULL)
    assert (status, messages) == (1, ["error: dividing_state must be below a phone's 3 states, got 3"])
