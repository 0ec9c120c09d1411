import re

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(
    "page", ["README.md", "docs/usage.md", "docs/ctc.md", "docs/alignment.md", "docs/alternatives.md"]
)
def test_python_examples_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), {})
    assert "news" in capsys.readouterr().out.split()
