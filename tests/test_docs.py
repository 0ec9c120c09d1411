import re
import shlex
import subprocess
import sys

import pytest

import torchdecode
from tests.support import ROOT, import_peer, run
from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.hmm.profile import GMM_PROFILE
from torchdecode.acoustic.neural.profile import NEURAL_PROFILE
from torchdecode.acoustic.profile import Use
from torchdecode.search.choice import all_settings
from torchdecode.search.isolated.options import SyllabicOptions

PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


# A block of code, and perhaps the block of text that it prints.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_print_what_the_page_shows(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    names = {}
    examples = EXAMPLE.findall(page.read_text())
    assert any(shown for _, shown in examples)
    for code, shown in examples:
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split(), code


@pytest.mark.slow
def test_the_tutorials_commands_print_what_it_shows(tmp_path):
    (tmp_path / "samples").symlink_to(ROOT / "samples")
    commands = COMMAND.findall((ROOT / "docs" / "tutorial.md").read_text())
    assert len(commands) > 10
    for command, shown in commands:
        program, *arguments = shlex.split(command)
        if program == "torchdecode":
            status, printed, _ = run(*arguments, cwd=tmp_path)
        else:
            status, printed = subprocess.getstatusoutput(f"cd {shlex.quote(str(tmp_path))} && {command}")
        assert (status, printed.strip()) == (0, shown.strip()), command


@pytest.mark.slow
def test_the_site_builds_without_warnings_and_has_every_public_name(tmp_path):
    import_peer("mkdocs")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, check=True)
    reference = (tmp_path / "docs" / "api.html").read_text()
    assert [name for name in torchdecode.__all__ if f'id="torchdecode.{name}"' not in reference] == ["__version__"]


def test_links_lead_to_files_and_headings():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("*/*.md")):
        for name, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text())):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                headings = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings], (
                    page,
                    anchor,
                )


def test_the_api_page_lists_what_is_exported():
    cells = re.findall(r"^\| (`[^|]+) \|", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", "".join(cells))) == sorted(torchdecode.__all__)


def test_the_files_that_the_guides_name_exist():
    for page in (ROOT / "CONTRIBUTING.md", ROOT / "docs" / "architecture.md", ROOT / "docs" / "searches.md"):
        names = re.findall(r"`(\w[\w/]*(?:/|\.py))`", page.read_text())
        folders = (ROOT, ROOT / "torchdecode", ROOT / "torchdecode" / "search")
        assert names and [name for name in names if not any((folder / name).exists() for folder in folders)] == []


def test_the_table_of_defaults_is_the_presets():
    table = re.search(r"\| Setting \| `quick`.*?\n\n", (ROOT / "docs/usage.md").read_text(), re.DOTALL)[0]
    header, _, *rows = table.split("\n")
    declared = all_settings() | SyllabicOptions.settings()
    for column, preset in enumerate(re.findall(r"`(\w+)`", header), 2):
        profile = next(one for one in (GMM_PROFILE, NEURAL_PROFILE, CTC_PROFILE) if preset in one.presets)
        own = {**profile.isolated_defaults, **profile.presets[preset](Use("beam", True, False, True, True))}
        shown = {row.split("`")[1]: float(cell) for row in rows if row and (cell := row.split("|")[column].strip())}
        assert len(shown) > 10 and shown == {name: own.get(name, declared[name].default) for name in shown}
