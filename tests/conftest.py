import gc
import os
import re
import shutil
import signal
import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings

import torchdecode
from tests.support import ROOT, SMALL_ARPA, SMALL_LEXICON, require
from torchdecode.acoustic.hmm.sphinx.model import read_model
from torchdecode.base.defaults import DEFAULT, locate

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.register_profile("fuzz", deadline=None, database=None, max_examples=2000)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep out of the user's cache, unless TORCHDECODE_CACHE names one to reuse. Workers inherit all this."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if "TORCHDECODE_CACHE" not in os.environ:
        folder = os.environ["TORCHDECODE_CACHE"] = tempfile.mkdtemp(prefix="torchdecode-")
        config.add_cleanup(partial(shutil.rmtree, folder))


def pytest_ignore_collect(collection_path, config):
    """`-m cuda` imports only the files that have such tests, since a GPU machine may lack what the others need."""
    if config.option.markexpr.partition(" and ")[0] == "cuda" and collection_path.match("test_*.py"):
        return None if re.search(rb"NEEDS_CUDA|mark\.cuda", collection_path.read_bytes()) else True
    return None


def pytest_collection_modifyitems(items):
    """The emulator's long tests go first, so that no worker is left with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_on_the_emulator.py")


def pytest_collection_finish():
    """Spare the collector from scanning the imports and the compiler's many small objects again and again."""
    gc.freeze()
    gc.set_threshold(100_000, 10, 10)


@pytest.fixture(scope="session")
def corpora():
    """They are not part of the project, so even CI does without them. A folder that is named must be there."""
    if "TORCHDECODE_CORPORA" in os.environ:
        return Path(os.environ["TORCHDECODE_CORPORA"]).resolve(strict=True)
    folder = ROOT.parent / "shared" / "corpora"
    if not folder.is_dir():
        pytest.skip("needs the speech corpora (set TORCHDECODE_CORPORA)")
    return folder


@pytest.fixture(scope="session")
def sphinx_data():
    folder = Path("/usr/share/pocketsphinx/test/data")
    require(folder.is_dir(), "Debian's pocketsphinx-testdata")
    return folder


@pytest.fixture(scope="session")
def en_us_model():
    return read_model(locate(DEFAULT, "model"))


@pytest.fixture(scope="session")
def en_us_lm():
    return torchdecode.LanguageModel.load()


@pytest.fixture(scope="session")
def recognizer():
    return torchdecode.Recognizer.load()


@pytest.fixture
def small(tmp_path):
    """A lexicon and an LM for the sample recording's words, as keyword arguments."""
    (lexicon := tmp_path / "small.dict").write_text(SMALL_LEXICON)
    (lm := tmp_path / "small.arpa").write_text(SMALL_ARPA)
    return {"lexicon": lexicon, "lm": lm}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """A folder for property-based tests, whose examples all share their fixtures."""
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture
def interruptible():
    """A shell's background jobs ignore Ctrl-C, and so would the commands that a test starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
