"""The one place where building a network asks which topology it is for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Protocol

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.units import Units
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.script import without_punctuation
from torchdecode.base.storage.arrays import Arrays
from torchdecode.language.lexicon.entries import Variant, match_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import MARKERS, NGram
from torchdecode.search.space.build import closed_ctc_arrays, ctc_arrays, hmm_arrays, token_lm_arrays, token_words
from torchdecode.search.space.ctc_token_tree import add_token_phrases
from torchdecode.search.space.ctc_tree import add_ctc_phrases
from torchdecode.search.space.draft import Draft, Link, Place
from torchdecode.search.space.hmm_tree import add_hmm_phrases
from torchdecode.search.space.space import SearchSpace

Guesses = Mapping[int, Sequence[Variant]]  # For the LM's words that the lexicon lacks, by their ids.


class Builder(Protocol):
    NEEDS_LM: ClassVar[bool]
    STRUCTURE: ClassVar[Mapping[str, bool]]  # The fields of SearchSpace that say how its networks are laid out.

    def check(self, pronouncer: Pronouncer, lexicon: Path | None, lm: LanguageModel) -> None:
        """Refuse an LM of which nothing can be said."""

    def arrays(self, pronouncer: Pronouncer, lm: NGram, guesses: Guesses) -> Arrays:
        """Build the network for all the words that can be said."""

    def closed_arrays(self, pronouncer: Pronouncer, lm: NGram, variants: Sequence[Sequence[Variant]]) -> Arrays:
        """Build one in which only the LM's words can be said, and only in these ways."""

    def add_phrases(self, places: Sequence[Place[Any]], draft: Draft, space: SearchSpace) -> dict[int, list[Link]]:
        """Add phrases to a finished network, and return the ways into them from each of its junctions."""


def builder_for(units: Units) -> Builder:
    if isinstance(units, Tokens):
        return _CtcBuilder(units)
    assert isinstance(units, Topology)
    return _HmmBuilder(units)


class _HmmBuilder:
    NEEDS_LM: ClassVar[bool] = True
    STRUCTURE: ClassVar[Mapping[str, bool]] = {}

    def __init__(self, topology: Topology) -> None:
        self._topology = topology

    def check(self, pronouncer: Pronouncer, lexicon: Path | None, lm: LanguageModel) -> None:
        words = (word for word in lm.ngram.words if word not in MARKERS)
        if not any(pronouncer.lexicon and pronouncer.lexicon.look_up(without_punctuation(word)) for word in words):
            raise FileError(lexicon or "the lexicon", f"it has none of the words of {lm.path}")

    def arrays(self, pronouncer: Pronouncer, lm: NGram, guesses: Guesses) -> Arrays:
        listed = match_words(pronouncer.lexicon or (), lm.words)
        variants = [own or guesses.get(word, ()) for word, own in enumerate(listed)]
        return hmm_arrays(self._topology, lm, variants)

    def closed_arrays(self, pronouncer: Pronouncer, lm: NGram, variants: Sequence[Sequence[Variant]]) -> Arrays:
        return hmm_arrays(self._topology, lm, variants)

    def add_phrases(self, places: Sequence[Place[Any]], draft: Draft, space: SearchSpace) -> dict[int, list[Link]]:
        return add_hmm_phrases(self._topology, places, draft, space.cross_word)


class _CtcBuilder:
    NEEDS_LM: ClassVar[bool] = False
    STRUCTURE: ClassVar[Mapping[str, bool]] = {"bars_repeats": True, "of_tokens": True}

    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens

    def check(self, pronouncer: Pronouncer, lexicon: Path | None, lm: LanguageModel) -> None:
        if lexicon or token_words(self._tokens, lm.ngram):
            return
        if not any(self._tokens.spellings(without_punctuation(word)) for word in lm.ngram.words if word not in MARKERS):
            raise ArgumentError(f"the tokens spell none of the words in {lm.path}; if they are phones, give a lexicon")

    def arrays(self, pronouncer: Pronouncer, lm: NGram, guesses: Guesses) -> Arrays:
        if pronouncer.lexicon is None and (words := token_words(self._tokens, lm)):
            return token_lm_arrays(self._tokens, lm, words)
        return ctc_arrays(self._tokens, lm, pronouncer.lexicon, guesses, spells=pronouncer.spells)

    def closed_arrays(self, pronouncer: Pronouncer, lm: NGram, variants: Sequence[Sequence[Variant]]) -> Arrays:
        return closed_ctc_arrays(self._tokens, lm, variants, spells=pronouncer.spells)

    def add_phrases(self, places: Sequence[Place[Any]], draft: Draft, space: SearchSpace) -> dict[int, list[Link]]:
        return (add_token_phrases if space.splits_words else add_ctc_phrases)(self._tokens, places, draft)
