"""One recording's search, after Gopalakrishnan, Bahl and Mercer's envelope search.

A hypothesis waits at the frame that its last duration leads to, and the shortest are extended first. It is alive if
it is close to the envelope: the best score that has reached or passed its frame.

A path that stops writing finds the blank ever more likely, so with any cost for a word, silence would win. Two rules
prevent that. A word earns back most of what the LM charges on average for the greedy search's words. And a path must
write something wherever that search wrote a word.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.neural.parakeet.shape import Shape
from torchdecode.base.script import decoded
from torchdecode.search.greedy.words import Path, spoken_spans
from torchdecode.search.transducer.joints import Choices, Prefix
from torchdecode.search.transducer.language import Language
from torchdecode.search.transducer.lattice import Spelled, Totals, WordEnd

_EARLY_FRAMES = 1  # By which a token may come before the greedy search's word, and count for it.
_USUAL_LM_SCORE = -5.0  # Of a word. A recording's mean begins as if it had had
_PRIOR_WORDS = 5  # so many of them.
_REFUND = 0.7  # Of that mean. With all of it, a heavy LM adds its commonest words.


class Rules(NamedTuple):
    tokens: Tokens
    shape: Shape
    language: Language
    lm_weight: float
    word_bonus: float
    refunds: bool  # Whether a word earns back the LM's mean charge.
    beam: float
    token_beam: float  # With inf, a path need not write where the greedy search did.
    max_hypotheses: float


class Text(NamedTuple):
    """What a path has written."""

    end: WordEnd  # Of its last whole word.
    state: Hashable  # The language's, after that.
    word: Spelled
    hope: float = 0.0


@dataclass(slots=True)
class Hypothesis:
    prefix: Prefix
    text: Text
    acoustic: float
    deadline: float  # The last frame in which it may write its next letters.
    symbols: int = 0  # The tokens that it has written in this frame.

    @property
    def score(self) -> float:
        return self.acoustic + self.text.end.language_score


class EnvelopeSearch:
    """Call `shortest` and `extend` in turn until there are none, and then `sentences`."""

    def __init__(
        self, rules: Rules, places: Sequence[int], restarts: Sequence[int], greedy: Path, empty: Callable[[], Prefix]
    ) -> None:
        """places: the frame of each row, since silence has none. restarts: rows at which the predictor begins anew."""
        self._rules = rules
        self._places = [*places, math.inf]
        self._restarts = sorted(restarts, reverse=True)
        self._empty = empty
        self._greedy = greedy
        spans = spoken_spans(greedy.tokens, rules.tokens) if rules.token_beam < math.inf else []
        self._word_starts = [start - _EARLY_FRAMES for start, _ in spans]
        self._deadlines = [*(end - 1 for _, end in spans), math.inf]
        self._start = Text(WordEnd(), rules.language.start, Spelled())
        self._word_bonus = rules.word_bonus
        if rules.refunds:
            self._word_bonus -= _REFUND * rules.lm_weight * self._mean_lm_score()

        self.row = 0
        self._waiting: dict[int, dict[Hashable, Hypothesis]] = defaultdict(dict)
        self._envelope = [-math.inf] * len(self._places)
        self._put(0, Hypothesis(empty(), self._start, 0.0, self._deadlines[0]))
        self.extended = self.capped_frames = 0

    def shortest(self) -> list[Hypothesis]:
        """Take out those that are alive in the earliest row that has any."""
        while (row := min(self._waiting, default=math.inf)) < len(self._places) - 1:
            self.row = int(row)
            if self._restarts and self._restarts[-1] <= row:
                self._restart()
            if alive := self._pruned(self._merged(list(self._waiting.pop(self.row).values()))):
                return alive
        return []

    def extend(self, source: Hypothesis, choices: Choices) -> None:
        rules = self._rules
        self.extended += 1
        durations = list(zip(rules.shape.durations, choices.durations, strict=True)) or [(0, 0.0)]
        least = max(choices.blank, choices.tokens[0][1]) - rules.token_beam
        if choices.blank >= least:
            for rows, score in durations:
                self._move(source, source.prefix, source.text, choices.blank + score, max(rows, 1), source.deadline)

        frame = int(self._places[self.row])
        likeliest = max(durations, key=lambda pair: pair[1])[0]
        closed: list[Text] = []
        for token, token_score in choices.tokens:
            if token_score < least or token_score == -math.inf:
                break
            deadline = self._deadline_after(token, frame, source.deadline)
            is_last = source.symbols + 1 >= rules.shape.most_symbols
            for text in self._written(source.text, source.acoustic, token, token_score, frame, likeliest, closed):
                for rows, score in durations:
                    self._move(source, token, text, token_score + score, max(rows, is_last), deadline)

    def sentences(self) -> list[WordEnd]:
        """Return the ends of whole ones, best first. The greedy search's is always among them, if it is allowed."""
        finals = list(self._waiting[len(self._places) - 1].values())
        ends = [end for one in finals for end in self._finished(one.text, one.acoustic)]
        found = {_all_written(end) for end in ends}
        ends += (end for end in self._greedy_sentences() if _all_written(end) not in found)
        return sorted(ends, key=lambda end: -end.totals.acoustic - end.language_score)

    def _move(
        self, source: Hypothesis, tokens: Prefix | int, text: Text, score: float, rows: int, deadline: float
    ) -> None:
        """tokens: the prefix, or one more token. Most moves are pruned, and then it need not be made."""
        row = min(self.row + rows, len(self._places) - 1)
        acoustic = source.acoustic + score
        is_alive = acoustic + text.end.language_score + text.hope >= self._envelope[row] - self._rules.beam
        if is_alive and self._places[row] <= deadline and acoustic > -math.inf:
            prefix = source.prefix.after(tokens) if isinstance(tokens, int) else tokens
            self._put(row, Hypothesis(prefix, text, acoustic, deadline, 0 if rows else source.symbols + 1))

    def _put(self, row: int, new: Hypothesis) -> None:
        """The alignments of the same tokens are summed."""
        key = new.prefix, new.text.state, new.symbols
        if old := self._waiting[row].get(key):
            worse, new = (old, new) if old.score < new.score else (new, old)
            new.acoustic += math.log1p(math.exp(worse.score - new.score))
        self._waiting[row][key] = new
        for passed in range(self.row, row + 1):
            self._envelope[passed] = max(self._envelope[passed], new.score)

    def _merged(self, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Of those that end alike, only the best goes on, and the others become its rivals. Return them best first."""
        hypotheses.sort(key=lambda one: -one.score)
        if self._rules.beam == math.inf:
            return hypotheses
        winners: dict[Hashable, Hypothesis] = {}
        for one in hypotheses:
            winner = winners.setdefault((one.prefix.ending, one.text.state, one.text.word.text), one)
            if winner.prefix is not one.prefix:
                own, its = (each.acoustic - each.text.end.totals.acoustic for each in (one, winner))
                winner.text = winner.text._replace(end=winner.text.end.with_rival(one.text.end, own - its))
        return list(winners.values())

    def _pruned(self, ranked: list[Hypothesis]) -> list[Hypothesis]:
        """Hope keeps a hypothesis alive, but takes no other's place."""
        least = max(self._envelope[self.row + 1], ranked[0].score) - self._rules.beam
        alive = [one for one in ranked if one.score + one.text.hope >= least]
        if len(alive) <= self._rules.max_hypotheses:
            return alive
        self.capped_frames += 1
        most = int(self._rules.max_hypotheses)
        hopeful = sorted((one for one in alive[most:] if one.text.hope), key=lambda one: -one.score - one.text.hope)
        return alive[:most] + hopeful[:most]

    def _restart(self) -> None:
        self._restarts.pop()
        for row, hypotheses in self._waiting.items():
            for one in hypotheses.values():
                one.prefix = self._empty()
            self._waiting[row] = dict(enumerate(hypotheses.values()))

    def _deadline_after(self, token: int, frame: int, before: float) -> float:
        piece = self._rules.tokens.pieces.get(token)
        return self._deadlines[bisect.bisect_right(self._word_starts, frame)] if piece and piece.is_spoken else before

    def _written(
        self, text: Text, acoustic: float, token: int, score: float, frame: int, duration: int, closed: list[Text]
    ) -> Iterator[Text]:
        """Yield the texts after a token. closed: remembers them with the last word closed, for the next token."""
        piece = self._rules.tokens.pieces.get(token)
        if piece is None:
            yield text
            return
        begins = piece.space_before or not self._rules.tokens.shows_spaces
        if begins and not closed:
            closed += self._closed(text, acoustic, frame)
        for own in closed if begins else (text,):
            word = own.word
            if word.text and not piece.is_spoken:
                word = word._replace(text=word.text + piece.body)
            else:
                start = word.start if word.text else frame
                word = Spelled(word.text + piece.body, start, frame + max(duration, 1), word.score + score)
            if (hope := self._rules.language.hope(own.state, word.text)) > -math.inf:
                yield Text(own.end, own.state, word, hope)

    def _closed(self, text: Text, acoustic: float, frame: float) -> Iterator[Text]:
        if not text.word.text:
            yield text
            return
        word = text.word._replace(end=int(min(text.word.end, max(frame, text.word.start + 1))))
        _, lm, penalty = text.end.totals
        for step in self._rules.language.steps(text.state, decoded(word.text)):
            source, spelled = text.end, word
            for _ in range(step.covers - 1):
                assert source.before
                source, spelled = (
                    source.before,
                    Spelled("", source.last.start, word.end, source.last.score + spelled.score),
                )
            totals = Totals(acoustic, lm + step.lm, penalty + step.penalty + self._word_bonus * step.words)
            weighted = self._rules.lm_weight * totals.lm + totals.penalty
            yield Text(WordEnd(totals, weighted, source, step.written, spelled, text.end, word), step.state, Spelled())

    def _finished(self, text: Text, acoustic: float) -> Iterator[WordEnd]:
        for end, state, *_ in self._closed(text, acoustic, math.inf):
            if (ending := self._rules.language.finish(state)) > -math.inf:
                totals = Totals(acoustic, end.totals.lm + ending, end.totals.penalty)
                yield WordEnd(totals, end.language_score + self._rules.lm_weight * ending, end)

    def _greedy_sentences(self) -> list[WordEnd]:
        texts, acoustic = [self._start], 0.0
        for token, start, end, score in self._greedy.tokens:
            texts = [new for old in texts for new in self._written(old, acoustic, token, score, start, end - start, [])]
            acoustic += score
        return [end for text in texts for end in self._finished(text, self._greedy.score)]

    def _mean_lm_score(self) -> float:
        (sentence,) = self._greedy_sentences()
        assert sentence.source
        words = len(spoken_spans(self._greedy.tokens, self._rules.tokens))
        return (sentence.source.totals.lm + _PRIOR_WORDS * _USUAL_LM_SCORE) / (words + _PRIOR_WORDS)


def _all_written(end: WordEnd | None) -> tuple[str, ...]:
    """Last first."""
    words: list[str] = []
    while end:
        words += reversed(end.written)
        end = end.source
    return tuple(words)
