"""From words to the phones that a search would use for them."""

from collections.abc import Iterable

from torchdecode.acoustic.load import load_phones
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError
from torchdecode.language.lexicon import look_up
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.pronouncer import load_pronouncer
from torchdecode.results.records import Pronounced


def pronounce(
    words: str | Iterable[str], *, model: PathLike = DEFAULT, lexicon: PathLike | None = None, guess: bool = False
) -> list[Pronounced]:
    """Return each word's pronunciations in an HMM's phones, best first: the lexicon's, or else guesses.

    guess: pass over the lexicon, to see what the grapheme-to-phoneme (G2P) model makes of every word.
    """
    texts = [words] if isinstance(words, str) or not isinstance(words, Iterable) else list(words)
    if odd := [text for text in texts if not isinstance(text, str)]:
        raise ArgumentError(f"words must be strings, got {odd[0]!r}")
    tokens = " ".join(texts).split()
    units, lexicon_path = load_phones(model, lexicon)
    pronouncer = load_pronouncer(units, lexicon_path)
    spoken = look_up.pronounce(tokens, pronouncer)
    if guess:
        guesses = zip(spoken, look_up.guess(tokens, pronouncer), strict=True)
        spoken = [word._replace(variants=variants, guessed=bool(variants)) for word, variants in guesses]

    def named(variant: Variant) -> str:
        return " ".join(units.unit_names[phone] for phone in variant.sounds)

    return [
        Pronounced(word=word.text, phones=tuple(map(named, word.variants)), guessed=word.guessed) for word in spoken
    ]
