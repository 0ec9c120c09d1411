"""From a model's units, a vocabulary and an n-gram to the arrays of a search space."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.ctc.tokens import WORD_START, Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.fold import case_of, fold
from torchdecode.base.storage.arrays import Arrays, pack_strings
from torchdecode.language.lexicon.entries import Pronunciation, Variant, match_words
from torchdecode.language.lexicon.letters import LetterModel
from torchdecode.language.lm.ngram import MARKERS, NGram
from torchdecode.search.space.acoustic_look_ahead import forget_words
from torchdecode.search.space.ctc_tree import Spelling, Step, build_ctc_tree, can_continue, can_start
from torchdecode.search.space.draft import ITSELF, Draft, Entry
from torchdecode.search.space.hmm_tree import build_hmm_tree
from torchdecode.search.space.leaf_ngram import sort_by_leaf
from torchdecode.search.space.network import NEW_WORD_LEAF, NO_LEAF, CrossWord, Kind, Leaf, Network

_NEW_WORD = ""  # The name of NEW_WORD_LEAF's word, which no file can have.
_SPELLING_ARCS = 100_000  # About as many as spelling words out may take. The more tokens, the shorter its memory.


def hmm_arrays(topology: Topology, lm: NGram, pronunciations: Sequence[Sequence[Variant]]) -> Arrays:
    """`pronunciations[word]` are the ways to say the LM's word of that id."""
    entries = _entries(pronunciations)
    network, cross_word = build_hmm_tree(topology, entries, _new_draft(lm))
    arrays = space_arrays(network, cross_word, lm, [_NEW_WORD], [0.0])
    return arrays | forget_words(network, topology.state_count)._asdict()


def ctc_arrays(
    tokens: Tokens,
    lm: NGram,
    lexicon: Iterable[Pronunciation] | None,
    guesses: Mapping[int, Sequence[Variant]],
    *,
    spells: bool,
) -> Arrays:
    """Without a lexicon, the LM's words are spelled. With one, its words that the LM lacks count as typical ones.

    guesses: more ways to say the LM's words, by their ids.
    spells: whether the tokens are letters or pieces, in which any other word can be spelled out.
    """
    known = {fold(word) for word in lm.words}
    missing = list(dict.fromkeys(entry.word for entry in lexicon or () if fold(entry.word) not in known))
    added = [_NEW_WORD, *(word for word in missing if word.lower() not in MARKERS)]
    words = [*lm.words, *added]
    if lexicon is None:
        spellings = ((word, tokens.spell(name), 0.0) for word, name in enumerate(lm.words) if name not in MARKERS)
    else:
        variants = enumerate(match_words(lexicon, words))
        spellings = ((word, tokens.sounds(variant.sounds), variant.score) for word, own in variants for variant in own)
    entries = [Entry(spelling, Leaf(word, ITSELF, score)) for word, spelling, score in spellings if spelling]
    entries += _entries([guesses.get(word, ()) for word in range(len(lm.words))])

    vocabulary = [words[entry.leaf.word] for entry in entries]
    texts, spelling = _spell_out(tokens, vocabulary, len(words)) if spells else ([], Spelling([], {}))
    network, cross_word = build_ctc_tree(tokens, entries, spelling, _new_draft(lm))
    return space_arrays(network, cross_word, lm, added + texts, [0.0] + [lm.typical_score] * (len(added) - 1))


def closed_ctc_arrays(tokens: Tokens, lm: NGram, spellings: Sequence[Sequence[Variant]]) -> Arrays:
    """Like `hmm_arrays`: only the LM's words can be said, and only in these ways."""
    network, cross_word = build_ctc_tree(tokens, _entries(spellings), Spelling([], {}), _new_draft(lm))
    return space_arrays(network, cross_word, lm, [_NEW_WORD], [0.0])


def space_arrays(
    network: Network, cross_word: CrossWord, lm: NGram, added_words: Sequence[str], added_scores: Sequence[float]
) -> dict[str, NDArray[Any]]:
    """The leaves that the LM knows as themselves must come first. It gets the first added words as unigrams."""
    own = network.leaves["lm_leaf"] == np.arange(len(network.leaves))
    leaf_ngram, finishes = sort_by_leaf(lm, network.leaves["word"][own], added_scores)
    extras: dict[str, NDArray[Any]] = {"finishes": finishes, "added_words": pack_strings(added_words)}
    return network._asdict() | cross_word._asdict() | leaf_ngram._asdict() | extras


def _entries(variants: Sequence[Sequence[Variant]]) -> list[Entry[Any]]:
    return [Entry(sounds, Leaf(word, ITSELF, score)) for word, own in enumerate(variants) for sounds, score in own]


def _new_draft(lm: NGram) -> Draft:
    draft = Draft()
    draft.add_leaf(Leaf(len(lm.words), ITSELF))  # NEW_WORD_LEAF
    return draft


def _spell_out(tokens: Tokens, vocabulary: Sequence[str], first_word: int) -> tuple[list[str], Spelling]:
    """Return each token's text in the vocabulary's letter case, and the steps that spell any word.

    Without a vocabulary, spelling is the only way, and is free.
    """
    recase = case_of(vocabulary)
    texts = {token: text.replace(WORD_START, "") for token, text in tokens.texts.items()}
    model = LetterModel(map(tokens.letters, vocabulary), _SPELLING_ARCS // tokens.columns)
    # Each token has a word of its own, or "a b" would count as the same sentence as "ab".
    words = {token: first_word + 2 * number for number, token in enumerate(texts)}

    def step(context: str | None, token: int) -> Step:
        """A word may stop after any step, so each pays for stopping, and gives back what the last one paid."""
        score, following = model.advance(model.start if context is None else context, tokens.letters(texts[token]))
        score += model.finish(following)
        if context is None:
            leaf = Leaf(words[token], NEW_WORD_LEAF, score, Kind.UNKNOWN if vocabulary else Kind.WORD)
        else:
            leaf = Leaf(words[token] + 1, NO_LEAF, score - model.finish(context), Kind.SPELLING)
        return Step(token, leaf, following)

    first = [step(None, token) for token, text in tokens.texts.items() if can_start(tokens, text)]
    continuing = [token for token, text in tokens.texts.items() if can_continue(tokens, text)]
    later: dict[str, list[Step]] = {}
    waiting = [one.context for one in first]
    while waiting:
        context = waiting.pop()
        if context not in later:
            later[context] = [step(context, token) for token in continuing]
            waiting += (one.context for one in later[context])
    return [recase(text) for text in texts.values() for _ in range(2)], Spelling(first, later)
