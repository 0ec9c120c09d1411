"""The ways to say hotwords and keywords."""

from collections.abc import Iterator, Sequence

from torchdecode.language.hotwords import Hotword
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.files import PhoneIds
from torchdecode.language.lexicon.look_up import warn_of_guesses
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.speak import pronounce_phrases


def spoken_phrases(phrases: Sequence[Hotword], pronouncer: Pronouncer) -> list[tuple[SpokenWord, ...]]:
    """A word that cannot be said is an error."""
    found = pronounce_phrases([[word for word, phones in one.words() if not phones] for one in phrases], pronouncer)
    spoken = [tuple(_words(phrase, iter(own), pronouncer)) for phrase, own in zip(phrases, found, strict=True)]
    warn_of_guesses(phrases[0].path or f"{phrases[0].role}s", (word for own in found for word in own))
    return spoken


def _words(hotword: Hotword, without_phones: Iterator[SpokenWord], pronouncer: Pronouncer) -> Iterator[SpokenWord]:
    if not (words := hotword.words()):
        raise hotword.error("has nothing that can be said")
    for word, phones in words:
        spoken = SpokenWord(word, _as_given(hotword, phones, pronouncer)) if phones else next(without_phones)
        if not spoken.variants and pronouncer.spells:
            letter = next((letter for letter in word if not pronouncer.variants(letter)), word)
            raise hotword.error(f"holds {letter!r}, which the tokens cannot spell")
        if not spoken.variants:
            raise hotword.error(f"needs phones for {word!r}, which cannot be guessed; write `{word} /PHONE PHONE .../`")
        yield spoken


def _as_given(hotword: Hotword, phones: list[str], pronouncer: Pronouncer) -> tuple[Variant, ...]:
    ids = PhoneIds(pronouncer.units.unit_names)
    units = []
    for phone in phones:
        unit = ids[phone]
        if unit is None:
            raise hotword.error(f"has the {pronouncer.units.UNIT} {phone!r}, which the acoustic model lacks")
        units.append(unit)
    sounds = pronouncer.units.sounds(tuple(units))
    return (Variant(sounds),) if sounds else ()
