"""KenLM's binary files. They may keep only hashes of n-grams, so the `kenlm` package answers for them."""

import mmap
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdecode.base.errors import FileError
from torchdecode.language.lm.ngram import NATS_PER_LOG10, SENTENCE_END, UNKNOWN, NGram
from torchdecode.language.lm.outside import NO_WORD

MAGIC = b"mmap lm http"

_HEADER = struct.Struct("<100x?7xQ")  # Whether the words are stored, and the number of unigrams.


class KenLm:
    """An `OutsideLm`. `unigrams` numbers its words."""

    def __init__(self, path: Path) -> None:
        try:
            import kenlm
        except ImportError:
            raise FileError(path, "a KenLM binary needs the kenlm package: install torchdecode[kenlm]") from None
        self._words = _read_words(path)
        self._new_state = kenlm.State
        config = kenlm.Config()
        config.show_progress = False
        try:
            self._model = kenlm.Model(bytes(path), config)
        except (OSError, UnicodeError) as error:
            raise FileError(path, "KenLM cannot read it: " + " ".join(str(error).split())) from None
        empty = self._new_state()
        self._model.NullContextWrite(empty)
        scores = [self._ask(empty, word)[0] for word in self._words]
        self.unigrams = NGram.of_unigrams(self._words, scores)
        self._unknown_score = scores[0]

    def start(self) -> Any:
        state = self._new_state()
        self._model.BeginSentenceWrite(state)
        return state

    def score(self, state: Any, word: int) -> tuple[float, Any]:
        if word != NO_WORD:
            return self._ask(state, self._words[word])
        score, following = self._ask(state, UNKNOWN)
        return score - self._unknown_score, following

    def finish(self, state: Any) -> float:
        return self._ask(state, SENTENCE_END)[0]

    def _ask(self, state: Any, word: str) -> tuple[float, Any]:
        following = self._new_state()
        return NATS_PER_LOG10 * self._model.BaseScore(state, word, following), following


def _read_words(path: Path) -> Sequence[str]:
    """They end the file, each closed by a zero byte, and <unk> is the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        has_words, count = _HEADER.unpack_from(content) if len(content) >= _HEADER.size else (True, 1)
        if not has_words:
            raise FileError(path, "this KenLM binary was built without its words; build it again without -v")
        first = len(content)
        words: list[bytes] = []
        while len(words) < max(count, 1):  # Another word may end in <unk> too.
            first = content.rfind(UNKNOWN.encode() + b"\0", 0, first)
            if first < 0:
                raise FileError(path, "the KenLM binary is cut short or damaged")
            words = content[first:].split(b"\0")[:-1]
    return [word.decode(errors="replace") for word in words]
