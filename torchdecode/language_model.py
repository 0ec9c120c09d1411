"""Language models as users handle them: load, convert and measure."""

from collections.abc import Iterable
from pathlib import Path

from torchdecode.defaults import DEFAULT, PathLike, locate
from torchdecode.errors import FileError, reason
from torchdecode.formats import mapped_ngram
from torchdecode.formats.arpa import read_arpa, write_arpa
from torchdecode.formats.sphinx import trie
from torchdecode.language.ngram import NGram, Perplexity
from torchdecode.storage.cache import cached, digest, file_digest, source_digest

_UNSUPPORTED = {b"mmap lm http": "a KenLM binary", b"Darpa Trigram LM": "a Sphinx DMP"}


class LanguageModel:
    """A back-off n-gram of any order. Make one with `load`."""

    def __init__(self, ngram: NGram, path: Path, content_key: str) -> None:
        self._ngram, self._path, self._content_key = ngram, path, content_key

    @classmethod
    def load(cls, source: PathLike = DEFAULT) -> "LanguageModel":
        """Load "en-us", or a file: ARPA (plain or gzipped), a Sphinx binary trie, or our own .safetensors."""
        path = locate(source, "lm")
        key = file_digest(path)
        with path.open("rb") as file:
            head = file.read(32)
        if head[5:9] == b"\0\0\0{":  # A safetensors file starts with its header's length, and then the header.
            return cls(mapped_ngram.read_mapped_ngram(path), path, key)
        for magic, name in _UNSUPPORTED.items():
            if magic in head:
                raise FileError(path, f"{name} file is not supported; use the ARPA file that it was made from")
        read = trie.read_trie if head.startswith(trie.MAGIC) else read_arpa
        entry = "lm-" + digest(key, source_digest("formats", "language"))
        arrays = cached(entry, f"reading {path.name}", lambda: mapped_ngram.to_arrays(read(path)))
        return cls(mapped_ngram.from_arrays(arrays), path, key)

    def save(self, destination: PathLike) -> None:
        """Write ARPA (.arpa or .lm, and gzipped with .gz added) or our memory-mapped form (.safetensors)."""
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
        return self._ngram.perplexity(sentences)
