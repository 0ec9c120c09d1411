"""Hotwords, matched with the words that a transducer writes, in any letter case and however it writes numbers."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from torchdecode.base.script import without_punctuation
from torchdecode.language.hotwords import Hotword
from torchdecode.language.written.sayings import bare, sayings
from torchdecode.search.transducer.language import Language, Step

# Without a weight of its own, a phrase earns more the longer it is, and the shorter its list: it is less often false.
_WEIGHT_OF_A_LETTER = 1.5
_LARGEST_DEFAULT = 14.0
_USUAL_COUNT = 100
_CROWD_COST = 1.5  # For each factor of e by which a list is longer than that.
_LARGEST_HOPE = 16.0
_MOST_SAYINGS = 64  # Of a phrase. Those of its numbers multiply.


class _Phrase(NamedTuple):
    typed: tuple[str, ...]
    boost: float


class _Match(NamedTuple):
    """The beginning of a phrase."""

    said: str  # Its bare words, each with a space after it.
    covers: int  # So many of the model's.
    opening: str  # The punctuation before them.


class WithHotwords:
    """A `Language` that adds hotwords to another. A phrase earns its boost once its last word has ended."""

    def __init__(
        self, base: Language, hotwords: Sequence[Hotword], lm_weight: float, language: str | None, *, rewrites: bool
    ) -> None:
        """rewrites: whether a phrase comes back as it was typed."""
        self._base = base
        self._language = language
        self._rewrites = rewrites
        self.start: Hashable = base.start, ()
        self._phrases: dict[str, _Phrase] = {}
        self._hopes: dict[str, float] = {}  # For every beginning of a phrase.
        for hotword in hotwords:
            self._add(hotword, max(lm_weight, 1), len(hotwords))

    def steps(self, state: Any, word: str) -> list[Step]:
        base_state, matches = state
        before, _, after = word.partition(without_punctuation(word) or word)
        longer = [
            _Match(said, match.covers + 1, match.opening)
            for match in (*matches, _Match("", 0, before))
            for saying in sayings(word, self._language)
            if saying and (said := match.said + "".join(f"{one} " for one in saying)) in self._hopes
        ]
        whole = [(self._phrases[match.said], match) for match in longer if match.said in self._phrases]
        following = tuple(match for match in longer if self._hopes[match.said] > -math.inf)
        steps = [step._replace(state=(step.state, following)) for step in self._base.steps(base_state, word)]
        if not whole:
            return steps
        phrase, match = max(whole, key=lambda pair: (pair[1].covers, pair[0].boost))
        steps = [step._replace(penalty=step.penalty + phrase.boost) for step in steps]
        written = tuple(_punctuated(" ".join(phrase.typed), match.opening, after).split())
        return [step._replace(written=written, covers=match.covers) for step in steps] if self._rewrites else steps

    def hope(self, state: Any, begun: str) -> float:
        base_state, matches = state
        letters = bare(begun)
        hopes = (self._hopes.get(said + letters, 0.0) for said in ("", *(match.said for match in matches)))
        return max(0.0, *hopes) + self._base.hope(base_state, begun)

    def finish(self, state: Any) -> float:
        return self._base.finish(state[0])

    def _add(self, hotword: Hotword, scale: float, count: int) -> None:
        typed = tuple(word for word, _ in hotword.words())
        ways = itertools.product(*(sayings(word, self._language) for word in typed))
        texts = [
            "".join(f"{one} " for saying in way for one in saying) for way in itertools.islice(ways, _MOST_SAYINGS)
        ]
        if not texts[0]:
            raise hotword.error("has nothing that can be said")
        weight = _default_weight(texts[0], count) if hotword.weight is None else hotword.weight
        phrase = _Phrase(typed, weight * scale)
        for text in texts:
            self._phrases[text] = max(self._phrases.get(text, phrase), phrase, key=lambda one: one.boost)
            self._hopes.setdefault(text, -math.inf)  # Unless a longer phrase begins so.
            for length in range(1, len(text)):
                hope = min(phrase.boost, _LARGEST_HOPE) * length / (len(text) - 1)
                self._hopes[text[:length]] = max(hope, self._hopes.get(text[:length], 0.0))


def _default_weight(text: str, count: int) -> float:
    crowding = _CROWD_COST * math.log(max(count / _USUAL_COUNT, 1))
    return max(min(_WEIGHT_OF_A_LETTER * len(text.replace(" ", "")), _LARGEST_DEFAULT) - crowding, 0)


def _punctuated(typed: str, before: str, after: str) -> str:
    """Keep the model's marks around a phrase, but not those that it has itself."""
    own_before, _, own_after = typed.partition(without_punctuation(typed))
    return before.removesuffix(own_before) + typed + after.removeprefix(own_after)
