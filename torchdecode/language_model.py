"""Language models as users handle them: load, convert and measure."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchdecode.defaults import DEFAULT, PathLike, locate
from torchdecode.errors import FileError, reason
from torchdecode.formats import kenlm_binary, mapped_ngram
from torchdecode.formats.arpa import read_arpa, write_arpa
from torchdecode.formats.sphinx import trie
from torchdecode.language.ngram import NGram, Perplexity
from torchdecode.storage.cache import cached, digest, file_digest, source_digest

_SPHINX_DMP = b"Darpa Trigram LM"


class LanguageModel:
    """A back-off n-gram of any order. Make one with `load`."""

    def __init__(self, ngram: NGram, path: Path, content_key: str, outside: kenlm_binary.KenLm | None = None) -> None:
        self._ngram, self._path, self._content_key, self._outside = ngram, path, content_key, outside
        self._absolute_path = path.absolute()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reload, (self._absolute_path, self._content_key)

    @classmethod
    def load(cls, source: PathLike = DEFAULT) -> "LanguageModel":
        """Load "en-us", or a file: ARPA (plain or gzipped), a Sphinx or KenLM binary, or our own .safetensors."""
        path = locate(source, "lm")
        key = file_digest(path)
        with path.open("rb") as file:
            head = file.read(32)
        if head[5:9] == b"\0\0\0{":  # A safetensors file starts with its header's length, and then the header.
            return cls(mapped_ngram.read_mapped_ngram(path), path, key)
        if head.startswith(kenlm_binary.MAGIC):
            outside = kenlm_binary.KenLm(path)
            return cls(outside.unigrams, path, key, outside)
        if _SPHINX_DMP in head:
            raise FileError(path, "a Sphinx DMP file is not supported; use the ARPA file that it was made from")
        read = trie.read_trie if head.startswith(trie.MAGIC) else read_arpa
        entry = "lm-" + digest(key, source_digest("formats", "language"))
        arrays = cached(entry, f"reading {path.name}", lambda: mapped_ngram.to_arrays(read(path)))
        return cls(mapped_ngram.from_arrays(arrays), path, key)

    def save(self, destination: PathLike) -> None:
        """Write ARPA (.arpa or .lm, and gzipped with .gz added) or our memory-mapped form (.safetensors)."""
        if self._outside:
            raise FileError(self._path, "a KenLM binary cannot be converted; use the ARPA file that it was made from")
        path = Path(destination)
        name = path.name.lower()
        try:
            if name.endswith(".safetensors"):
                mapped_ngram.write_mapped_ngram(path, self._ngram)
            elif name.removesuffix(".gz").endswith((".arpa", ".lm")):
                write_arpa(path, self._ngram)
            else:
                raise FileError(path, "the name must end in .arpa, .lm, .arpa.gz, .lm.gz or .safetensors")
        except OSError as error:
            raise FileError(path, reason(error)) from None

    def perplexity(self, sentences: Iterable[str]) -> Perplexity:
        """Score sentences of space-separated words. A word is matched in another letter case if need be."""
        if isinstance(sentences, str):
            sentences = sentences.splitlines()
        return self._ngram.perplexity(sentences, self._outside)


def _reload(path: Path, content_key: str) -> LanguageModel:
    lm = LanguageModel.load(path)
    if lm._content_key != content_key:
        raise FileError(path, "it has changed since the process that sent it here loaded it")
    return lm
