import re

import pytest

from tests.support import ROOT, SAMPLE_TEXT


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md"])
def test_python_examples_run(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), {})
    assert SAMPLE_TEXT in capsys.readouterr().out
