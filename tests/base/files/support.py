"""A small file for each reader of text, and a way to read any content as one of them."""

import re

from tests.support import SMALL_ARPA, SMALL_LEXICON
from torchdecode.language.lexicon.files import read_lexicon
from torchdecode.language.lm.arpa.read import read_arpa
from torchdecode.results.files.transcripts import read_texts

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


def read_as(kind, folder, content):
    (path := folder / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return READERS[kind][1](path)
