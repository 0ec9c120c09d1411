"""Every reader of text, on files as people save them and as they break."""

import contextlib
import gzip

import pytest
from hypothesis import given, settings

from tests.base.files.support import READERS, read_as
from tests.support import SEEDS, damaged
from torchdecode import FileError, TorchdecodeWarning
from torchdecode.acoustic.ctc.token_files import read_tokens
from torchdecode.compat.torchaudio.files import Dictionary, read_spellings
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.language.lexicon.files import read_own_lexicon

SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "spaces": lambda text: text.replace("\t", "   ").replace("\n", " \n ").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "comments": lambda text: ("# made by hand\n" + text.replace("\n", "\n# a remark\n")).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", READERS)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, kind, saving):
    text = READERS[kind][0]
    assert read_as(kind, tmp_path, SAVINGS[saving](text)) == read_as(kind, tmp_path, text)


@pytest.mark.parametrize("kind", READERS)
def test_a_code_page_is_not_guessed_silently(tmp_path, kind):
    text = READERS[kind][0]
    with pytest.warns(TorchdecodeWarning, match=r"file:\d+: not UTF-8"):
        assert read_as(kind, tmp_path, text.encode("cp1252")) == read_as(kind, tmp_path, text)


FUZZED = READERS | {
    "tokens": ("<blank> 0\na 1\n| 2\n#0 3\n", read_tokens),
    "tokens in JSON": ('{"<pad>": 0, "a": 1, "|": 2}', read_tokens),
    "hotwords": ("# Names\nAda Lovelace 8\nSiobhan /SH IH V AO N/, 2,5\n", parse_hotwords),
    "lexicon to train with": ("a 0.5 AH_S\n;; A note\nb(2) B IY1 # Another\n", read_own_lexicon),
    "torchaudio's lexicon": ("ab a b |\nb b |\n", lambda path: read_spellings(path, Dictionary("-|ab"))),
    "torchaudio's tokens": ("-\n| _\na\nb\n", Dictionary.read),
}


@pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")
@pytest.mark.parametrize("kind", FUZZED)
@settings(max_examples=max(200, settings().max_examples))  # The fuzz profile has more.
@given(seed=SEEDS)
def test_damage_gives_a_result_or_our_error(tmp_path_factory, kind, seed):
    text, reader = FUZZED[kind]
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(damaged(text.encode(), seed))
    with contextlib.suppress(FileError):
        assert reader(path) is not None
