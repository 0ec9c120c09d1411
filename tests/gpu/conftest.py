import threading

import pytest

from torchdecode.base.kernels import gpu

collect_ignore = ["emulator"]  # It changes torch for good, so its own tests run in another process.


@pytest.fixture
def fresh_triton(monkeypatch):
    """Let a test make the kernels fail, without turning them off for the rest."""
    monkeypatch.setattr(gpu, "_first_failure", threading.Lock())
    gpu._has_triton.cache_clear()
    yield
    monkeypatch.undo()
    gpu._has_triton.cache_clear()
