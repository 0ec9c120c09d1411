"""The graph of one known sentence for a CTC model, with every way to cut its words into tokens."""

from collections.abc import Sequence

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.columns import Extra
from torchdecode.search.forced.text_graph import NO_WORD, WILDCARD, Boundary, TextGraph, Ways
from torchdecode.search.trellis.graphs import START


class TokenGraph(TextGraph):
    """It needs the extra columns. A gap may also come inside a word, which the model may write as two."""

    def __init__(self, tokens: Tokens, words: Sequence[SpokenWord]) -> None:
        super().__init__()
        self._tokens = tokens
        self._gap = Extra.GAP.of(tokens)
        self._wildcard = Extra.WILDCARD.of(tokens)
        lasts = [START]
        for number, word in enumerate(words):
            lasts = self._add_word(number, word, self._add_pause(lasts))
        self.graph.finals = dict.fromkeys(self._add_pause(lasts), 0.0)

    def _add_word(self, number: int, word: SpokenWord, before: list[int]) -> list[int]:
        """Return the states of the tokens that can end it."""
        lasts = []
        space = self._tokens.between_words  # The gap stands for it.
        for spelling, score in dict.fromkeys((sounds.replace(space, ""), score) for sounds, score in word.variants):
            lasts += self._add_spelling(number, before, spelling, score)
            if self._tokens.marks_starts and not spelling.startswith(" "):  # As at the start of a Chinese sentence.
                lasts += self._add_spelling(number, before, f" {spelling}", score)
        if word.may_differ or not lasts:
            lasts.append(self._add_wildcard(number, before))
        return lasts

    def _add_spelling(self, word: int, before: list[int], spelling: str, score: float) -> list[int]:
        reached = [before]  # The states that have said each prefix.
        for end in range(1, len(spelling) + 1):
            states = []
            for first in range(max(end - self._tokens.longest_piece, 0), end):
                for token in self._tokens.by_letters.get(spelling[first:end], ()) if reached[first] else ():
                    states.append(self._add(word, token, reached[first], score if first == 0 else 0.0))
                    if first == 0:
                        self.boundaries[-1].word_entries.append((states[-1], score))
            if states and end < len(spelling):
                states.append(self._add(NO_WORD, self._gap, states))
            reached.append(states)
        return reached[-1]

    def _add_wildcard(self, word: int, before: list[int]) -> int:
        wildcard = self._add(word, self._wildcard, before)
        self.boundaries[-1].word_entries.append((wildcard, 0.0))
        self.graph.arcs.append((self._add(NO_WORD, self._gap, [wildcard]), wildcard, 0.0))
        return wildcard

    def _add_pause(self, before: list[int]) -> list[int]:
        pause = self._add(NO_WORD, self._gap, before)
        self.boundaries.append(Boundary(_free(before), _free([pause]), _free([pause]), []))
        return [*before, pause]

    def _add(self, word: int, token: int, sources: list[int], weight: float = 0.0) -> int:
        state = self.add_state(token, word, "" if word == NO_WORD else self._name(token))
        labels = self.graph.labels
        self.graph.arcs.append((state, state, 0.0))
        self.graph.arcs += ((one, state, weight) for one in sources if one == START or labels[one] != token)
        return state

    def _name(self, token: int) -> str:
        return WILDCARD if token == self._wildcard else self._tokens.names[token]


def _free(states: list[int]) -> Ways:
    return [(state, 0.0) for state in states]
