"""Recognises an n-gram whose words are a CTC model's tokens."""

from collections.abc import Mapping

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.fold import fold
from torchdecode.base.script import is_unspaced
from torchdecode.language.lm.ngram import MARKERS, NGram

_NEMO_OFFSET = 100  # NeMo writes a piece as the character with its id plus this.
_SEPARATOR_NAMES = ("|", "<space>", "[space]", "\u2581", "_")
_LEAST_SHARE = 0.9  # Of the LM's words, that must be tokens.
_LEAST_LETTERS = 16  # So many words of one letter each, and no others, are an alphabet.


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
