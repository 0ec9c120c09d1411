"""The graph of one known sentence for a CTC model, with every way to cut its words into tokens."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.times import NO_WORD, StateOwner
from torchdecode.search.trellis.graphs import START, Graph

_WILDCARD = "*"
_WILDCARD_COST = 2.0  # For each frame. It keeps a word that cannot be spelled from taking its neighbours' tokens.


class TokenGraph:
    """It has two labels beyond the model's, whose columns `add_columns` supplies.

    The gap between words is a blank, a separator or punctuation. The wildcard is any token of a word that cannot be
    spelled.
    """

    def __init__(self, tokens: Tokens, words: Sequence[SpokenWord]) -> None:
        self._tokens = tokens
        self._gap = tokens.columns
        self._wildcard = tokens.columns + 1
        self.graph = Graph()
        self.owners = [StateOwner(NO_WORD, "", START)]
        ends = self._add_pause([START])
        for number, word in enumerate(words):
            lasts = [last for variant in word.variants for last in self._add_spelling(number, ends, *variant)]
            ends = self._add_pause(lasts or [self._add_wildcard(number, ends)])
        self.graph.finals = dict.fromkeys(ends, 0.0)

    def add_columns(self, batch: ScoreBatch) -> ScoreBatch:
        spoken = torch.zeros(self._tokens.columns, dtype=torch.bool, device=batch.device)
        spoken[[token for token, piece in self._tokens.pieces.items() if piece.body and not piece.is_punctuation]] = (
            True
        )

        def score(inputs: Tensor) -> Tensor:
            scores = batch.score(inputs)
            gap, token = (scores.where(mask, -math.inf).amax(dim=2, keepdim=True) for mask in (~spoken, spoken))
            return torch.cat([scores, gap, token - _WILDCARD_COST], dim=2)

        return batch._replace(score=score)

    def _add_spelling(self, word: int, before: list[int], spelling: str, score: float) -> list[int]:
        """Return the states of the tokens that can end it."""
        reached = [before]  # The states that have said each prefix.
        for end in range(1, len(spelling) + 1):
            states = [
                self._add(word, token, reached[first], score if first == 0 else 0.0)
                for first in range(max(end - self._tokens.longest_piece, 0), end)
                for token in self._tokens.by_letters.get(spelling[first:end], ())
                if reached[first]
            ]
            if states and end < len(spelling):
                states.append(self._add(NO_WORD, self._tokens.blank, states))
            reached.append(states)
        return reached[-1]

    def _add_wildcard(self, word: int, before: list[int]) -> int:
        wildcard = self._add(word, self._wildcard, before)
        self.graph.arcs.append((self._add(NO_WORD, self._gap, [wildcard]), wildcard, 0.0))
        return wildcard

    def _add_pause(self, before: list[int]) -> list[int]:
        return [*before, self._add(NO_WORD, self._gap, before)]

    def _add(self, word: int, token: int, sources: list[int], weight: float = 0.0) -> int:
        state = self.graph.add_state(token)
        labels = self.graph.labels
        name = "" if word == NO_WORD else self._name(token)
        self.owners.append(StateOwner(word, name, state))
        self.graph.arcs.append((state, state, 0.0))
        self.graph.arcs += ((one, state, weight) for one in sources if one == START or labels[one] != token)
        return state

    def _name(self, token: int) -> str:
        return _WILDCARD if token == self._wildcard else self._tokens.names[token]
