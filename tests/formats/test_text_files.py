"""Lexicons, ARPA files and transcripts, as people save them and as they break."""

import contextlib
import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings

from tests.support import SEEDS, SMALL_ARPA, SMALL_LEXICON, damaged
from torchdecode import FileError, TorchdecodeWarning
from torchdecode.acoustic.ctc.token_files import read_tokens
from torchdecode.compat.torchaudio.files import Dictionary, read_spellings
from torchdecode.language.hotwords import parse_hotwords
from torchdecode.language.lexicon.files import read_lexicon, read_own_lexicon
from torchdecode.language.lm.arpa import read_arpa
from torchdecode.results.files.transcripts import read_text_of, read_texts

PHONES = [*sorted(set(re.findall(r"[A-Z]+", SMALL_LEXICON))), "SIL", "+SPN+"]


def arpa_content(path):
    lm = read_arpa(path)
    return list(lm.words), [array.tolist() for array in lm.arrays]


READERS = {
    "lexicon": (SMALL_LEXICON + "café K AE V EY\n", lambda path: read_lexicon(path, PHONES)),
    "arpa": (SMALL_ARPA.replace("big", "café"), arpa_content),
    "transcripts": (
        "one a café\ntwo\nthree b c\n",
        lambda path: {name: text.split() for name, text in read_texts(path).items()},
    ),
}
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


@pytest.fixture
def read(tmp_path):
    def read(kind, content):
        (path := tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return READERS[kind][1](path)

    return read


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", READERS)
def test_every_way_of_saving_gives_the_clean_result(read, kind, saving):
    text = READERS[kind][0]
    assert read(kind, SAVINGS[saving](text)) == read(kind, text)


@pytest.mark.parametrize("kind", READERS)
def test_a_code_page_is_not_guessed_silently(read, kind):
    text = READERS[kind][0]
    with pytest.warns(TorchdecodeWarning, match=r"file:\d+: not UTF-8"):
        assert read(kind, text.encode("cp1252")) == read(kind, text)


@pytest.mark.parametrize(
    "text",
    [
        ";;; CMUdict\nthe  DH AH0\nthe(1)  DH IY1 # stressed\n",
        "## Sphinx\nthe DH AH\nthe(2) DH IY\n",
        "the DH_B AH0_E\nthe DH_B IY1_E\n",
        "the\t1.0\tdh ah\nthe\t1\tdh iy\n",
    ],
)
def test_lexicon_dialects(read, text):
    spelled = [(word, [PHONES[phone] for phone in phones], score) for word, phones, score in read("lexicon", text)]
    assert spelled == [("the", ["DH", "AH"], 0), ("the", ["DH", "IY"], 0)]


def test_one_recordings_text_may_have_an_id_or_not(tmp_path):
    (path := tmp_path / "text").write_text("hello  big world\n")
    assert read_text_of(path, "talk") == "hello  big world"
    with pytest.warns(TorchdecodeWarning, match="'hello' is read as the recording's id"):
        assert read_text_of(path, "hello") == "big world"
    path.write_text("\n")
    with pytest.raises(FileError, match="text: the file is empty"):
        read_text_of(path, "talk")


def test_lexicon_oddities(read):
    entries = read("lexicon", "#HASH HH AE\n;SEMI N IY\n(PAREN B EY\n<unk> SPN\n2 0.25 T UW\n")
    assert [entry.word for entry in entries] == ["#HASH", ";SEMI", "(PAREN", "<unk>", "2"]
    assert entries[-1].score == pytest.approx(np.log(0.25))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "Made by a toolkit.\nIt begins at \\data\\\nngram 1=nr\n\\1-grams:\n" + text,
        lambda text: text.replace("\t</s>\n", "\t</s>\t0\n").replace("the day", "the day\t0.0"),
        lambda text: text.replace("ngram 2=3", "ngram 2 = 3\nngram 3=0").replace("\\end", "\\3-grams:\n\n\\end"),
        lambda text: text.replace("ngram 2=3", "ngram 2=3\nngram 3=0"),
        lambda text: text.replace("s>", "S>").replace("\\data", "\\DATA").replace("-grams", "-GRAMS"),
        lambda text: text.replace("the day", "the day # common") + "Anything may follow.\n",
    ],
    ids=["preamble", "explicit back-offs", "empty order", "absent order", "capitals", "remarks"],
)
def test_arpa_dialects(read, change):
    assert read("arpa", change(SMALL_ARPA)) == read("arpa", SMALL_ARPA)


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("lexicon", "a AH\nb B QQ\n", r"file:2: 'b' has the phone 'QQ'"),
        ("lexicon", "a AH\n\nb\n", r"file:3: the word 'b' has no phones"),
        ("lexicon", "a 1.5 AH\n", r"file:1: the probability of 'a' is 1.5"),
        ("lexicon", ";;; nothing\n", r"file: the lexicon is empty"),
        ("lexicon", b"\0\0\0\0binary", r"file:1: not a text file"),
        ("arpa", SMALL_ARPA[: SMALL_ARPA.index("-0.5")], r"file:24: cut short in the 2-grams"),
        ("lexicon", "a AH\nb B\0\n", r"file:2: not a text file"),
        ("arpa", SMALL_ARPA[:20], r"file:3: "),
        ("arpa", gzip.compress(SMALL_ARPA.encode())[:-20], r"file:\d+: the gzip data is cut short"),
        ("arpa", SMALL_ARPA.replace("1=16", "1=99999999999999"), r"promises 99999999999999 1-grams, but there are 16"),
        ("arpa", SMALL_ARPA.replace("the day", "the night"), r"file:25: the word 'night' is not among the 1-grams"),
        ("arpa", SMALL_ARPA.replace("the day", "<s> which"), r"file:25: this 2-gram is listed twice"),
        ("arpa", SMALL_ARPA.replace("-0.5", "-0,5"), r"file:25: expected a log probability"),
        ("arpa", SMALL_ARPA.replace("-0.5", "0.5"), r"file:25: 0.5 is not possible"),
        ("arpa", SMALL_ARPA.replace("-0.5", "nan"), r"file:25: nan is not possible"),
        ("arpa", SMALL_LEXICON, r"file: not a language model"),
        ("transcripts", "a b\na c\n", r"file:2: the id 'a' is used twice"),
        ("transcripts", '{"id": "a", "text": "b"}\n{"id": "c", "te', r"file:2: not a whole JSON object"),
        ("transcripts", '{"id": "a"}', r'file:1: expected an "id" and a "text"'),
    ],
)
def test_broken_files_name_the_line_and_the_cause(read, kind, content, message):
    with pytest.raises(FileError, match=message):
        read(kind, content)


FUZZED = READERS | {
    "tokens": ("<blank> 0\na 1\n| 2\n#0 3\n", read_tokens),
    "tokens in JSON": ('{"<pad>": 0, "a": 1, "|": 2}', read_tokens),
    "hotwords": ("# Names\nAda Lovelace 8\nSiobhan /SH IH V AO N/, 2,5\n", parse_hotwords),
    "lexicon to train with": ("a 0.5 AH_S\n;; A note\nb(2) B IY1 # Another\n", read_own_lexicon),
    "torchaudio's lexicon": ("ab a b |\nb b |\n", lambda path: read_spellings(path, Dictionary("-|ab"), 0)),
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
