"""From a model's units, a lexicon, and an LM or a grammar to a search space, through the cache."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torchdecode.acoustic.units import Units
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.base.script import fold
from torchdecode.base.storage.arrays import Arrays, pack_strings, page_in, unpack_strings
from torchdecode.base.storage.cache import NETWORK_CODE, cached, digest, file_digest, source_digest
from torchdecode.base.storage.first_run import collector_off
from torchdecode.language.grammar.automaton import GARBAGE, Grammar
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.look_up import warn_of_guesses, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord, load_pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import MARKERS, SENTENCE_END, SENTENCE_START, NGram
from torchdecode.language.speak import pronounce_apart
from torchdecode.language.written.words import TAG
from torchdecode.search.space.build import empty_arrays
from torchdecode.search.space.builders import Guesses, builder_for
from torchdecode.search.space.space import SearchSpace

_LARGE_UNITS_BYTES = 10_000  # Of a fingerprint. With so many tokens, a network is slow to build even without words.


def load_space(
    units: Units, lexicon: Path | None, language: LanguageModel | Grammar | None, *, warn: bool = False
) -> SearchSpace:
    """warn: of the words whose pronunciations had to be guessed, or could not be."""
    if language is None and builder_for(units).NEEDS_LM:
        language = LanguageModel.load()
    if isinstance(language, Grammar):
        space = _grammar_space(units, lexicon, language, warn=warn)
    else:
        space = _lm_space(units, lexicon, language, warn=warn)
    reload = partial(load_space, units, lexicon and lexicon.absolute(), language)
    return dataclasses.replace(space, reload=reload)


def load_bare_space(units: Units, language: LanguageModel | Grammar | None) -> SearchSpace:
    """Return one without a network, for a search that asks the language about whole words."""
    grammar, lm = (language, None) if isinstance(language, Grammar) else (None, language)
    ngram = grammar.as_ngram() if grammar else lm.ngram if lm else NGram.of_unigrams([], [])
    rest = {"grammar": grammar, "outside_lm": lm and lm.outside, "reload": partial(load_bare_space, units, language)}
    return SearchSpace.from_arrays(Pronouncer(units, None), ngram, empty_arrays(), **rest)


def _lm_space(units: Units, lexicon: Path | None, lm: LanguageModel | None, *, warn: bool) -> SearchSpace:
    ngram = lm.ngram if lm else NGram.of_unigrams([], [])
    units = units.for_vocabulary(ngram.words if lm else None)
    builder = builder_for(units)
    pronouncer = load_pronouncer(units, lexicon)

    def build() -> Arrays:
        if lm:
            builder.check(pronouncer, lexicon, lm)
        guesses, notes = (_read_out if pronouncer.spells else _guess_missing)(lm, pronouncer) if lm else ({}, {})
        return {**builder.arrays(pronouncer, ngram, guesses), **notes}

    arrays = cached_network(units.fingerprint(), lexicon, lm, build)
    if units.blank is not None:  # A CTC search is so quick that page faults would be a third of its first minutes.
        page_in(arrays)
    if warn and lm and not pronouncer.spells:
        _warn_of_missing_words(arrays, lexicon, lm)
    return SearchSpace.from_arrays(pronouncer, ngram, arrays, outside_lm=lm and lm.outside, **builder.STRUCTURE)


def _grammar_space(units: Units, lexicon: Path | None, grammar: Grammar, *, warn: bool) -> SearchSpace:
    """It is quick to build, so it is not cached."""
    ngram = grammar.as_ngram()
    pronouncer = load_pronouncer(units, lexicon)
    names = ngram.words[: -len((SENTENCE_START, SENTENCE_END))]
    words = pronounce_apart([name for name in names if name != GARBAGE], pronouncer)
    if unsayable := [word.text for word in words if not word.variants]:
        lack = "the tokens cannot spell it" if pronouncer.spells else "the lexicon lacks it, and it cannot be guessed"
        raise grammar.origins[unsayable[0]].error(f"{unsayable[0]!r} cannot be said: {lack}; write it out in words")
    if warn:
        warn_of_guesses(grammar.origin.path or "the grammar", words)
    model_units = units if grammar.has_garbage else None
    if model_units:
        units = units.with_garbage()
        pronouncer = Pronouncer(units, pronouncer.lexicon)
        words.insert(names.index(GARBAGE), SpokenWord(GARBAGE, (Variant(units.sounds([len(units.unit_names) - 1])),)))
    builder = builder_for(units)
    arrays = builder.closed_arrays(pronouncer, ngram, [word.variants for word in words])
    return SearchSpace.from_arrays(
        pronouncer, ngram, arrays, grammar=grammar, model_units=model_units, **builder.STRUCTURE
    )


def cached_network(
    units: bytes | str, lexicon: Path | None, lm: LanguageModel | None, build: Callable[[], Arrays]
) -> Arrays:
    """`units` must differ wherever the same files make different networks."""
    files = " and ".join(path.name for path in (lexicon, lm.path if lm else None) if path)
    if not files and len(units) < _LARGE_UNITS_BYTES:
        return build()
    key = digest(
        units, file_digest(lexicon) if lexicon else "", lm.content_key if lm else "", source_digest(*NETWORK_CODE)
    )
    with collector_off():
        return cached(f"network-{key}", f"building the search network for {files or 'the tokens'}", build)


def _guess_missing(lm: LanguageModel, pronouncer: Pronouncer) -> tuple[Guesses, Arrays]:
    """Return ways to say the LM's words that the lexicon lacks, and lists of the guessed and the unspoken ones.

    A model of letters spells them. For any other they are guessed, except the default LM's, since with it a lexicon is
    the way to choose the words.
    """
    words = lm.ngram.words
    known = {fold(entry.word) for entry in pronouncer.lexicon or ()}
    missing = {word: number for number, word in enumerate(words) if fold(word) not in known and word not in MARKERS}
    spelled = {missing[word]: variants for word in missing if (variants := pronouncer.variants(word))}
    is_guessed = lm.path != locate(DEFAULT, "lm")
    readable = [word for word in missing if is_guessed and missing[word] not in spelled and not TAG.fullmatch(word)]
    read = [word for word in pronounce_apart(readable, pronouncer) if word.variants]
    guesses = spelled | {missing[word.text]: word.variants for word in read}
    notes = {
        "guessed": pack_strings([word.text for word in read if word.guessed]),
        "unspoken": pack_strings([word for word, number in missing.items() if number not in guesses]),
    }
    return guesses, notes


def _read_out(lm: LanguageModel, pronouncer: Pronouncer) -> tuple[Guesses, Arrays]:
    """Return ways to say the LM's words whose punctuation, digits or signs a model's tokens lack."""
    words = (word for word in lm.ngram.words if not (pronouncer.lexicon or word.isalpha() or TAG.fullmatch(word)))
    read = pronounce_apart([word for word in words if not pronouncer.variants(word)], pronouncer)
    return {lm.ngram.word_ids[word.text]: word.variants for word in read}, {}


def _warn_of_missing_words(arrays: Arrays, lexicon: Path | None, lm: LanguageModel) -> None:
    if lexicon == locate(DEFAULT, "lexicon") and lm.path == locate(DEFAULT, "lm"):
        return  # This pair lacks one word, and its user can do nothing about it.
    for name, fate in (("guessed", "pronounced by a guess"), ("unspoken", "never recognised")):
        if words := unpack_strings(arrays[name]):
            warn_of_words(f"{lexicon} lacks {len(words)} of the words in {lm.path.name}, which are {fate}", words)
