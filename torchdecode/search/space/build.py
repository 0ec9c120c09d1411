"""From a model's units, a lexicon and an LM to the arrays of a search space."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.script import fold, is_unspaced
from torchdecode.base.storage.arrays import Arrays, pack_strings
from torchdecode.language.lexicon.entries import Pronunciation, Variant, match_words
from torchdecode.language.lm.ngram import MARKERS, UNKNOWN, NGram
from torchdecode.search.space.acoustic_look_ahead import forget_words
from torchdecode.search.space.ctc_token_tree import build_token_tree
from torchdecode.search.space.ctc_tree import build_ctc_tree
from torchdecode.search.space.draft import ITSELF, Draft, Entry
from torchdecode.search.space.hmm_tree import build_hmm_tree
from torchdecode.search.space.leaf_ngram import sort_by_leaf
from torchdecode.search.space.network import CrossWord, Leaf, Network, hash_texts
from torchdecode.search.space.speller import Speller

_NEMO_OFFSET = 100  # NeMo writes a piece as the character with its id plus this.
_SEPARATOR_NAMES = ("|", "<space>", "[space]", "\u2581", "_")
_LEAST_SHARE = 0.9  # Of the LM's words, that must be tokens.
_LEAST_LETTERS = 16  # So many words of one letter each, and no others, are an alphabet.
_NEW_WORD = ""  # The name of NEW_WORD_LEAF's word, which no file can have.
_UNSEEN_TOKEN = "<unseen token>"  # Nor this one.
_SPLITS_WORDS = {"splits_words": np.zeros(0, np.uint8)}  # Its presence is all that counts.


def token_words(tokens: Tokens, lm: NGram) -> Mapping[int, int]:
    """Return the LM's word for each token that it has, or nothing if it is an LM of words."""
    words = {word: number for number, word in enumerate(lm.words) if word not in MARKERS}
    if not 0 < _LEAST_SHARE * len(words) <= tokens.columns:
        return {}
    coded = {chr(_NEMO_OFFSET + token): token for token in range(tokens.columns)}
    if (tokens.marks_starts or tokens.marks_ends) and coded.keys() >= words.keys():
        return {coded[word]: number for word, number in words.items()}

    known = {fold(word): number for word, number in words.items()} | words
    found = {}
    for token in tokens.pieces:
        name = tokens.names[token]
        names = [name, fold(name), *(_SEPARATOR_NAMES if token == tokens.separator else ())]
        if matches := [known[one] for one in names if one in known]:
            found[token] = matches[0]
    is_alphabet = len(words) >= _LEAST_LETTERS and all(len(word) == 1 and not is_unspaced(word) for word in words)
    has_marks = any(tokens.names[token] != tokens.pieces[token].body for token in found)
    are_tokens = len(set(found.values())) >= _LEAST_SHARE * len(words)
    return found if are_tokens and (has_marks or is_alphabet) else {}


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
    known = {fold(word) for word in lm.words} if lexicon else ()
    missing = list(dict.fromkeys(entry.word for entry in lexicon or () if fold(entry.word) not in known))
    added = [_NEW_WORD, *(word for word in missing if word.lower() not in MARKERS)]
    words = [*lm.words, *added]
    if lexicon is None:
        names = ((word, name) for word, name in enumerate(lm.words) if name not in MARKERS)
        spellings = ((word, spelling, 0.0) for word, name in names for spelling in tokens.spellings(name))
    else:
        variants = enumerate(match_words(lexicon, words))
        spellings = ((word, tokens.sounds(variant.sounds), variant.score) for word, own in variants for variant in own)
    entries = [Entry(spelling, Leaf(word, ITSELF, score)) for word, spelling, score in spellings if spelling]
    entries += _entries([guesses.get(word, ()) for word in range(len(lm.words))])

    speller = Speller(tokens, [words[entry.leaf.word] for entry in entries], len(words)) if spells else None
    added_scores = [0.0] + [lm.typical_score] * (len(added) - 1)
    added += speller.texts if speller else []
    if speller and not tokens.is_plain:
        network, cross_word = build_token_tree(tokens, entries, speller, _new_draft(lm), {})
        return space_arrays(network, cross_word, lm, added, added_scores) | _SPLITS_WORDS
    network, cross_word = build_ctc_tree(tokens, entries, speller, _new_draft(lm))
    return space_arrays(network, cross_word, lm, added, added_scores)


def token_lm_arrays(tokens: Tokens, lm: NGram, token_words: Mapping[int, int]) -> Arrays:
    """Every word is spelled out, and the LM scores each token. One that it lacks is <unk>, unless it is a space."""
    added = [_NEW_WORD, _UNSEEN_TOKEN]
    unknown = lm.word_ids.get(UNKNOWN, len(lm.words) + added.index(_UNSEEN_TOKEN))
    scored = (token for token, piece in tokens.pieces.items() if piece.body or token in token_words)
    leaves = {token: Leaf(token_words.get(token, unknown), ITSELF) for token in scored}
    speller = Speller(tokens, [], len(lm.words) + len(added))
    network, cross_word = build_token_tree(tokens, [], speller, _new_draft(lm), leaves)
    return space_arrays(network, cross_word, lm, added + speller.texts, [0.0, lm.typical_score]) | _SPLITS_WORDS


def closed_ctc_arrays(tokens: Tokens, lm: NGram, spellings: Sequence[Sequence[Variant]], *, spells: bool) -> Arrays:
    """Like `hmm_arrays`: only the LM's words can be said, and only in these ways. Punctuation passes unwritten."""
    if spells and not tokens.is_plain:
        network, cross_word = build_token_tree(tokens, _entries(spellings), None, _new_draft(lm), {})
        return space_arrays(network, cross_word, lm, [_NEW_WORD], [0.0]) | _SPLITS_WORDS
    network, cross_word = build_ctc_tree(tokens, _entries(spellings), None, _new_draft(lm))
    return space_arrays(network, cross_word, lm, [_NEW_WORD], [0.0])


def empty_arrays() -> Arrays:
    lm = NGram.of_unigrams([], [])
    draft = _new_draft(lm)
    draft.add_node(0, final=0.0)
    network = draft.network()
    return space_arrays(network, draft.cross_word(network), lm, [_NEW_WORD], [0.0])


def space_arrays(
    network: Network, cross_word: CrossWord, lm: NGram, added_words: Sequence[str], added_scores: Sequence[float]
) -> dict[str, NDArray[Any]]:
    """The leaves that the LM knows as themselves must come first. It gets the first added words as unigrams."""
    hash_texts(network.leaves, [*lm.words, *added_words])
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
