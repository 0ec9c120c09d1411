"""The search spaces of HMMs and CTC models."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torchdecode.acoustic.tokens import Tokens
from torchdecode.acoustic.topology import Topology
from torchdecode.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.formats.lexicon import read_lexicon
from torchdecode.language.lexicon import Lexicon, match_words
from torchdecode.language.ngram import MARKERS, NGram
from torchdecode.language_model import LanguageModel
from torchdecode.network.build import ctc_arrays, hmm_arrays
from torchdecode.network.pronouncer import Pronouncer
from torchdecode.network.space import SearchSpace
from torchdecode.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.storage.cache import cached, digest, file_digest, source_digest

_CODE = ("acoustic", "compat", "formats", "language", "network", "spaces")


def load_pronouncer(units: Topology | Tokens, path: Path | None) -> Pronouncer:
    bare = Pronouncer(units, None)
    if path is None:
        return bare
    names, kind = bare.unit_names, bare.unit_kind
    entry = "lexicon-" + digest(repr(names), file_digest(path), source_digest(*_CODE))
    arrays = cached(entry, f"reading {path.name}", lambda: Lexicon.of(read_lexicon(path, names, kind)).arrays)
    return Pronouncer(units, Lexicon(arrays))


def load_hmm_space(topology: Topology, lexicon: Path, lm: LanguageModel, *, warn: bool = False) -> SearchSpace:
    words, pronouncer = lm._ngram.words, load_pronouncer(topology, lexicon)

    def build() -> Arrays:
        pronunciations = match_words(pronouncer.lexicon or (), words)
        unspoken = [word for word, ways in zip(words, pronunciations, strict=True) if not ways and word not in MARKERS]
        if not any(pronunciations):
            raise FileError(lexicon, f"it has none of the {len(unspoken)} words of {lm._path}")
        return {**hmm_arrays(topology, lm._ngram, pronunciations), "unspoken": pack_strings(unspoken)}

    arrays = cached_network(topology.fingerprint(), lexicon, lm, build)
    if warn and (unspoken := unpack_strings(arrays["unspoken"])):
        examples = ", ".join(unspoken[:5]) + (", ..." if len(unspoken) > 5 else "")
        message = f"{lexicon} has no pronunciation for {len(unspoken)} of the words in {lm._path.name}: {examples}"
        warnings.warn(message, TorchdecodeWarning, stacklevel=3)
    reload = partial(load_hmm_space, topology, lexicon.absolute(), lm)
    return SearchSpace.from_arrays(pronouncer, lm._ngram, arrays, outside_lm=lm._outside, reload=reload)


def load_ctc_space(tokens: Tokens, lexicon: Path | None, lm: LanguageModel | None) -> SearchSpace:
    """Letter case counts only if both the tokens and the LM have both cases."""
    ngram = lm._ngram if lm else NGram.of_unigrams([], [])
    keeps_case = tokens.has_both_cases and (lm is None or _has_both_cases(ngram))
    tokens = dataclasses.replace(tokens, keeps_case=keeps_case)
    pronouncer = load_pronouncer(tokens, lexicon)

    def build() -> Arrays:
        if lm and not lexicon and not any(tokens.spell(word) for word in ngram.words if word not in MARKERS):
            raise ArgumentError(f"the tokens spell none of the words in {lm._path}; if they are phones, give a lexicon")
        return ctc_arrays(tokens, ngram, pronouncer.lexicon, spells=pronouncer.spells)

    return SearchSpace.from_arrays(
        pronouncer,
        ngram,
        cached_network(repr(tokens), lexicon, lm, build),
        bars_repeats=True,
        sorts_arcs=True,
        outside_lm=lm._outside if lm else None,
        reload=partial(load_ctc_space, tokens, lexicon.absolute() if lexicon else None, lm),
    )


def cached_network(
    units: bytes | str, lexicon: Path | None, lm: LanguageModel | None, build: Callable[[], Arrays]
) -> Arrays:
    """`units` must differ wherever the same files make different networks."""
    files = " and ".join(path.name for path in (lexicon, lm._path if lm else None) if path)
    if not files:
        return build()
    key = digest(units, file_digest(lexicon) if lexicon else "", lm._content_key if lm else "", source_digest(*_CODE))
    return cached(f"network-{key}", f"building the search network for {files}", build)


def _has_both_cases(lm: NGram) -> bool:
    letters = "".join(word for word in lm.words if word[:1] not in "<[")
    return not (letters.islower() or letters.isupper())
