"""The search spaces of HMMs and CTC models."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.fold import fold
from torchdecode.base.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.base.storage.cache import NETWORK_CODE, cached, digest, file_digest, source_digest
from torchdecode.language.grammar.automaton import Grammar
from torchdecode.language.lexicon.entries import Variant, match_words
from torchdecode.language.lexicon.g2p import plain_letters
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.look_up import pronounce, warn_of_guesses, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import MARKERS, SENTENCE_END, SENTENCE_START, NGram
from torchdecode.search.space.build import closed_ctc_arrays, ctc_arrays, hmm_arrays
from torchdecode.search.space.space import SearchSpace


def load_hmm_space(topology: Topology, lexicon: Path, lm: LanguageModel, *, warn: bool = False) -> SearchSpace:
    pronouncer = load_pronouncer(topology, lexicon)

    def build() -> Arrays:
        if not any(variants := match_words(pronouncer.lexicon or (), lm.ngram.words)):
            raise FileError(lexicon, f"it has none of the words of {lm._path}")
        guesses, notes = _guess_missing(lm, pronouncer)
        variants = [own or list(guesses.get(word, ())) for word, own in enumerate(variants)]
        return {**hmm_arrays(topology, lm.ngram, variants), **notes}

    arrays = cached_network(topology.fingerprint(), lexicon, lm, build)
    if warn:
        _warn_of_missing_words(arrays, lexicon, lm)
    reload = partial(load_hmm_space, topology, lexicon.absolute(), lm)
    return SearchSpace.from_arrays(pronouncer, lm.ngram, arrays, outside_lm=lm._outside, reload=reload)


def load_ctc_space(
    tokens: Tokens, lexicon: Path | None, lm: LanguageModel | None, *, warn: bool = False
) -> SearchSpace:
    """Letter case counts only if both the tokens and the LM have both cases."""
    ngram = lm.ngram if lm else NGram.of_unigrams([], [])
    keeps_case = tokens.has_both_cases and (lm is None or _has_both_cases(ngram))
    tokens = dataclasses.replace(tokens, keeps_case=keeps_case)
    pronouncer = load_pronouncer(tokens, lexicon)

    def build() -> Arrays:
        if lm and not lexicon and not any(tokens.spell(word) for word in ngram.words if word not in MARKERS):
            raise ArgumentError(f"the tokens spell none of the words in {lm._path}; if they are phones, give a lexicon")
        guesses, notes = _guess_missing(lm, pronouncer) if lm and not pronouncer.spells else ({}, {})
        return {**ctc_arrays(tokens, ngram, pronouncer.lexicon, guesses, spells=pronouncer.spells), **notes}

    arrays = cached_network(repr(tokens), lexicon, lm, build)
    if warn and lm and not pronouncer.spells:
        _warn_of_missing_words(arrays, lexicon, lm)
    return SearchSpace.from_arrays(
        pronouncer,
        ngram,
        arrays,
        bars_repeats=True,
        sorts_arcs=True,
        outside_lm=lm._outside if lm else None,
        reload=partial(load_ctc_space, tokens, lexicon.absolute() if lexicon else None, lm),
    )


def load_grammar_space(
    units: Topology | Tokens, lexicon: Path | None, grammar: Grammar, *, warn: bool = False
) -> SearchSpace:
    """It is quick to build, so it is not cached."""
    ngram, pronouncer = grammar.as_ngram(), load_pronouncer(units, lexicon)
    words = pronounce(ngram.words[: -len((SENTENCE_START, SENTENCE_END))], pronouncer)
    for word in (word.text for word in words if not word.variants):
        lack = "the tokens cannot spell it" if pronouncer.spells else "the lexicon lacks it, and it cannot be guessed"
        raise grammar.origins[word].error(f"{word!r} cannot be said: {lack}; write it out in words")
    if warn:
        warn_of_guesses(grammar.origin.path or "the grammar", words)
    variants, is_ctc = [word.variants for word in words], isinstance(units, Tokens)
    arrays = (
        closed_ctc_arrays(units, ngram, variants) if isinstance(units, Tokens) else hmm_arrays(units, ngram, variants)
    )
    reload = partial(load_grammar_space, units, lexicon and lexicon.absolute(), grammar)
    return SearchSpace.from_arrays(
        pronouncer, ngram, arrays, bars_repeats=is_ctc, sorts_arcs=is_ctc, grammar=grammar, reload=reload
    )


def cached_network(
    units: bytes | str, lexicon: Path | None, lm: LanguageModel | None, build: Callable[[], Arrays]
) -> Arrays:
    """`units` must differ wherever the same files make different networks."""
    files = " and ".join(path.name for path in (lexicon, lm._path if lm else None) if path)
    if not files:
        return build()
    key = digest(
        units, file_digest(lexicon) if lexicon else "", lm._content_key if lm else "", source_digest(*NETWORK_CODE)
    )
    return cached(f"network-{key}", f"building the search network for {files}", build)


def _guess_missing(lm: LanguageModel, pronouncer: Pronouncer) -> tuple[dict[int, tuple[Variant, ...]], Arrays]:
    """Return ways to say the LM's words that the lexicon lacks, and lists of the guessed and the unspoken ones.

    The default LM's are not guessed, since with it a lexicon is the way to choose the words.
    """
    words, known = lm.ngram.words, {fold(entry.word) for entry in pronouncer.lexicon or ()}
    missing = {word: number for number, word in enumerate(words) if fold(word) not in known and word not in MARKERS}
    readable = [] if lm._path == locate(DEFAULT, "lm") else list(filter(plain_letters, missing))
    guesses = {missing.pop(word.text): word.variants for word in pronounce(readable, pronouncer) if word.variants}
    return guesses, {"guessed": pack_strings([words[one] for one in guesses]), "unspoken": pack_strings(list(missing))}


def _warn_of_missing_words(arrays: Arrays, lexicon: Path | None, lm: LanguageModel) -> None:
    for name, fate in (("guessed", "pronounced by a guess"), ("unspoken", "never recognised")):
        if words := unpack_strings(arrays[name]):
            warn_of_words(f"{lexicon} lacks {len(words)} of the words in {lm._path.name}, which are {fate}", words)


def _has_both_cases(lm: NGram) -> bool:
    letters = "".join(word for word in lm.words if word[:1] not in "<[")
    return not (letters.islower() or letters.isupper())
