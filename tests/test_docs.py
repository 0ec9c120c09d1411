import re

import pytest

import torchdecode
from tests.support import ROOT

PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    assert "news" in capsys.readouterr().out.split()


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
    for page in (ROOT / "CONTRIBUTING.md", ROOT / "docs" / "architecture.md"):
        names = re.findall(r"`(\w[\w/]*(?:/|\.py))`", page.read_text())
        folders = (ROOT, ROOT / "torchdecode", ROOT / "torchdecode" / "search")
        assert names and [name for name in names if not any((folder / name).exists() for folder in folders)] == []
