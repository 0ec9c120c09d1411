"""Language models as users handle them: load, build, convert and measure."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchdecode.base.defaults import DEFAULT, PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError, file_errors, warn
from torchdecode.base.files.text import read_lines
from torchdecode.base.settings import checked_lm_weight
from torchdecode.base.storage.arrays import is_safetensors
from torchdecode.base.storage.cache import cached, digest, file_digest, source_digest
from torchdecode.language.lm import mapped_ngram, sphinx_dmp, sphinx_trie
from torchdecode.language.lm.arpa.read import read_arpa
from torchdecode.language.lm.arpa.write import write_arpa
from torchdecode.language.lm.function import FunctionLm, WordScore
from torchdecode.language.lm.kenlm import file as kenlm_file
from torchdecode.language.lm.kenlm.probing import ProbingLm
from torchdecode.language.lm.kenlm.trie import read_kenlm_trie
from torchdecode.language.lm.kneser_ney import Recipe, estimate
from torchdecode.language.lm.mixture import Mixture
from torchdecode.language.lm.ngram import NGram, Perplexity
from torchdecode.language.lm.outside import OutsideLm
from torchdecode.language.lm.rescore import rescore
from torchdecode.language.written.sentences import SAMPLE_LINES, looks_like_prose, spoken_sentences
from torchdecode.results.lattice.word_graph import WordGraph


class LanguageModel:
    """A back-off n-gram of any order. Make one with `load`, `build` or `mix`."""

    def __init__(self, ngram: NGram, path: Path, content_key: str, outside: OutsideLm | None = None) -> None:
        self.ngram = ngram
        self.path = path
        self.content_key = content_key
        self.outside = outside
        self._absolute_path = path.absolute()

    def __reduce__(self) -> tuple[Any, ...]:
        function = self.outside.function if isinstance(self.outside, FunctionLm) else None
        return _reload, (self._absolute_path, self.content_key, function)

    @classmethod
    def load(cls, source: PathLike = DEFAULT) -> "LanguageModel":
        """Load "en-us", or a file: ARPA (plain or gzipped), a Sphinx or KenLM binary, or our own .safetensors."""
        path = locate(source, "lm")
        key = file_digest(path)
        with path.open("rb") as file:
            head = file.read(32)
        if is_safetensors(path):
            return cls(mapped_ngram.read_mapped_ngram(path), path, key)
        read = partial(sphinx_trie.read_trie if head.startswith(sphinx_trie.MAGIC) else read_arpa, path)
        if head[4:].startswith(sphinx_dmp.MAGIC):
            read = partial(sphinx_dmp.read_dmp, path)
        elif head.startswith(kenlm_file.MAGIC):
            binary = kenlm_file.KenLmFile(path)
            if binary.kind < kenlm_file.TRIE:
                outside = ProbingLm(binary)
                return cls(outside.unigrams, path, key, outside)
            read = partial(read_kenlm_trie, binary)
        entry = "lm-" + digest(key, source_digest("base", "language"))
        arrays = cached(entry, f"reading {path.name}", lambda: mapped_ngram.to_arrays(read()))
        return cls(mapped_ngram.from_arrays(arrays), path, key)

    @classmethod
    def build(
        cls,
        text: PathLike,
        destination: PathLike,
        *,
        order: int = 3,
        cutoffs: Sequence[int] = (0,),
        vocabulary: int | None = None,
        spoken: bool = False,
    ) -> "LanguageModel":
        """Estimate interpolated modified Kneser-Ney from a file with one sentence to a line, and `save` it.

        cutoffs: for each order, the count up to which n-grams are left out. The last serves all longer ones.
        vocabulary: keep only so many of the commonest words. The others become <unk>.
        spoken: take any text as it was written, and learn its sentences as they are said.
        """
        source = Path(text)
        path = Path(destination)
        write = _writer_for(path, [source])
        recipe = Recipe(order, tuple(cutoffs), vocabulary)
        try:
            ngram = estimate(spoken_sentences(read_lines(source)) if spoken else _as_they_are(source), recipe)
        except ArgumentError as error:
            raise FileError(source, str(error)) from None
        write(ngram)
        return cls(ngram, path, "built-" + file_digest(path))  # ARPA rounds, so the file holds a slightly other model.

    @classmethod
    def mix(
        cls,
        models: Sequence["PathLike | LanguageModel"],
        destination: PathLike,
        *,
        weights: Sequence[float] | None = None,
        tune: PathLike | None = None,
    ) -> tuple["LanguageModel", list[float]]:
        """Interpolate models linearly, and `save` the result. Return it, and the share that each one got.

        weights: one for each model. By default they are equal.
        tune: in their place, a file with one sentence to a line. The weights that predict it best are used.
        """
        if isinstance(models, str | os.PathLike) or len(models) < 2:
            raise ArgumentError(f"mixing takes two or more LMs, got {models!r}")
        if weights is not None and tune is not None:
            raise ArgumentError("give the weights or a text to tune them on, not both")
        path = Path(destination)
        loaded = [as_language_model(model) for model in models]
        write = _writer_for(path, [*(lm.path for lm in loaded), *([Path(tune)] if tune else [])])
        mixture = Mixture([lm._listed() for lm in loaded])  # noqa: SLF001
        shares = mixture.checked_weights(weights)
        if tune is not None:
            try:
                shares = mixture.tuned_weights(line for _, line in read_lines(Path(tune)))
            except ArgumentError as error:
                raise FileError(tune, str(error)) from None
        ngram = mixture.mixed(shares)
        write(ngram)
        return cls(ngram, path, "built-" + file_digest(path)), shares.tolist()

    def with_function(self, function: WordScore) -> "LanguageModel":
        """Return a model of the same words whose scores are `function(history, word)`: ln P(word | the words so far).

        The word "</s>" ends a sentence. Searches look ahead by this model's unigrams.
        """
        if not callable(function):
            raise ArgumentError(f"expected a function of a history and a word, got {function!r}")
        return LanguageModel(self.ngram, self.path, self.content_key, FunctionLm(function, self.ngram.words))

    def rescore(self, graph: WordGraph, *, lm_weight: float | None = None) -> WordGraph:
        """Return a graph of the same sentences, with this model's scores in place of its own LM's.

        Words are matched in any letter case. One that this model lacks scores as <unk>, or else as a typical word.
        """
        if isinstance(self.outside, FunctionLm):
            raise ArgumentError("a function would unfold the graph into all its sentences; use rerank on its nbest")
        weight = graph.lm_weight if lm_weight is None else checked_lm_weight(lm_weight)
        return rescore(graph, self.ngram, self.outside or self.ngram, weight)

    def save(self, destination: PathLike) -> None:
        """Write ARPA (.arpa or .lm, and gzipped with .gz added) or our memory-mapped form (.safetensors)."""
        _writer_for(Path(destination))(self._listed())

    def perplexity(self, sentences: Iterable[str]) -> Perplexity:
        """Score sentences. A word that the model lacks is tried in any case, without punctuation, and read out."""
        if isinstance(sentences, str):
            sentences = sentences.splitlines()
        return self.ngram.perplexity(sentences, self.outside)

    def _listed(self) -> NGram:
        """Return the n-gram, if that is all there is to the model."""
        if isinstance(self.outside, FunctionLm):
            raise ArgumentError("a model whose scores come from a function cannot be saved or mixed")
        if self.outside:
            cause = "a KenLM probing binary holds only hashes, so it cannot be converted or mixed"
            raise FileError(self.path, f"{cause}; use the ARPA file that it was made from")
        return self.ngram


def as_language_model(given: PathLike | LanguageModel) -> LanguageModel:
    return given if isinstance(given, LanguageModel) else LanguageModel.load(given)


def _as_they_are(path: Path) -> Iterator[str]:
    lines = read_lines(path)
    sample = list(itertools.islice(lines, SAMPLE_LINES))
    if looks_like_prose(sample):
        cause = 'it looks like prose, so "day," and "day" become two words'
        warn(f"{path}: {cause}; to learn it as it is said, give --spoken, or spoken=True in Python")
    return (line for _, line in itertools.chain(sample, lines))


def _writer_for(path: Path, inputs: Sequence[Path] = ()) -> Callable[[NGram], None]:
    name = path.name.lower()
    if not name.endswith((".safetensors", ".arpa", ".lm", ".arpa.gz", ".lm.gz")):
        raise FileError(path, "the name must end in .arpa, .lm, .arpa.gz, .lm.gz or .safetensors")
    if path.exists() and any(one.exists() and path.samefile(one) for one in inputs):
        raise FileError(path, "the output would overwrite an input")

    def write(ngram: NGram) -> None:
        with file_errors(path):
            (mapped_ngram.write_mapped_ngram if name.endswith(".safetensors") else write_arpa)(path, ngram)

    return write


def _reload(path: Path, content_key: str, function: WordScore | None) -> LanguageModel:
    lm = LanguageModel.load(path)
    if lm.content_key != content_key.removeprefix("built-"):
        raise FileError(path, "it has changed since the process that sent it here loaded it")
    return lm.with_function(function) if function else lm
