"""The ways to say one word, by a lexicon or by its spelling."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from torchdecode.acoustic.ctc.tokens import WORD_START, Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.fold import fold
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation, Variant

_SAMPLE_SIZE = 100


class SpokenWord(NamedTuple):
    text: str
    variants: tuple[Variant, ...]
    guessed: bool = False


class Pronouncer:
    def __init__(self, units: Topology | Tokens, lexicon: Lexicon | None) -> None:
        self.units, self.lexicon = units, lexicon

    @property
    def unit_names(self) -> Sequence[str]:
        """Return the names by number. The blank, which no word may use, has none."""
        if isinstance(self.units, Tokens):
            return ["" if column == self.units.blank else name for column, name in enumerate(self.units.names)]
        return self.units.phones

    @property
    def unit_kind(self) -> str:
        return "token" if isinstance(self.units, Tokens) else "phone"

    @cached_property
    def spells(self) -> bool:
        """Whether the units are letters or word pieces. If most entries do not read as words, they are phones."""
        if not isinstance(self.units, Tokens) or self.lexicon is None:
            return isinstance(self.units, Tokens)
        texts = self.units.texts

        def reads_as_its_word(entry: Pronunciation) -> bool:
            return fold("".join(texts.get(token, "") for token in entry.phones)).strip(WORD_START) == fold(entry.word)

        sample = self.lexicon.sample(_SAMPLE_SIZE)
        return 2 * sum(map(reads_as_its_word, sample)) > len(sample)

    def variants(self, word: str) -> tuple[Variant, ...]:
        """Look a word up in any letter case, or else spell it. Return nothing if neither can be done."""
        entries = sorted(self.lexicon.look_up(word), key=lambda entry: entry.score) if self.lexicon else []
        if likeliest := {self.sounds(entry.phones): entry.score for entry in entries}:
            return tuple(Variant(sounds, score) for sounds, score in likeliest.items() if sounds)
        spelling = self.units.spell(word) if isinstance(self.units, Tokens) and self.spells else None
        return (Variant(spelling),) if spelling else ()

    def sounds(self, units: tuple[int, ...]) -> Any:
        return self.units.exactly(units) if isinstance(self.units, Tokens) else units
