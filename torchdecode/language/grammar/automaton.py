"""A finite-state grammar, and the same in the form that searches take an n-gram in."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeError
from torchdecode.language.lm.arrays import EMPTY_HISTORY, NGramArrays
from torchdecode.language.lm.ngram import SENTENCE_END, SENTENCE_START, NGram

START = 0
FINAL = 1
GARBAGE = "<GARBAGE>"  # As a word, it stands for any speech.
MOST_ARCS = 1_000_000  # As written out, and again as the work of making it deterministic.
_MOST_WEIGHINGS = 16  # Of one set of states. Ambiguous loops can weigh it in endless ways, and then take the nearest.


_SAME_WEIGHING = 1e-4  # Two that differ by less are one, since rounding alone can do that.


class Origin(NamedTuple):
    """Where something was written."""

    path: Path | None
    line: int | None = None

    def error(self, cause: str) -> TorchdecodeError:
        return FileError(self.path, cause, self.line) if self.path else ArgumentError(cause)


class Arc(NamedTuple):
    target: int
    score: float = 0.0  # At most 0.
    word: str = ""
    tag: str | None = None
    rule: tuple[str, int] | None = None  # The name of one that begins here, and the state at which it ends.


class Parse(NamedTuple):
    tags: tuple[str, ...] = ()
    rules: tuple[tuple[str, range], ...] = ()  # Each use of one, with the places of its words. None is within itself.


class _Reach(NamedTuple):
    score: float
    trail: Any = None  # The last arc, paired with the trail before it.


_Subset = tuple[tuple[int, float], ...]  # States, each with how far behind it is.


@dataclass(eq=False)
class Grammar:
    """Its sentences are the words along the paths from START to FINAL, and each scores as its best path."""

    origin: Origin
    arcs: dict[int, list[Arc]] = field(default_factory=lambda: defaultdict(list))  # By source.
    origins: dict[str, Origin] = field(default_factory=dict)  # Of each word's first use.
    imports: Sequence[Path] = ()  # The other files that it was read from.
    _states: int = 2
    _size: int = 0

    def add_state(self) -> int:
        self._states += 1
        return self._states - 1

    def add(self, source: int, arc: Arc, origin: Origin) -> None:
        self._size += 1
        if self._size > MOST_ARCS:
            raise origin.error(f"the grammar expands to more than {MOST_ARCS:,} arcs")
        self.arcs[source].append(arc)
        self.origins.setdefault(arc.word, origin)

    def add_words(self, source: int, target: int, words: Sequence[str], score: float, origin: Origin) -> None:
        for word in words[:-1]:
            following = self.add_state()
            self.add(source, Arc(following, score, word), origin)
            source = following
            score = 0.0
        self.add(source, Arc(target, score, words[-1] if words else ""), origin)

    @cached_property
    def has_garbage(self) -> bool:
        return any(arc.word == GARBAGE for arcs in self._spoken.values() for arc in arcs)

    def parse(self, words: Iterable[str]) -> Parse:
        """Return what lies along a sentence's best path."""
        arcs = self._best_path(words)
        begun: dict[str, tuple[int, int]] = {}  # The first word and the last state of each rule that is under way.
        rules = []
        place = 0
        for arc in arcs:
            place += bool(arc.word)
            if arc.rule:
                begun.setdefault(arc.rule[0], (place, arc.rule[1]))
            for name in [name for name, (_, end) in begun.items() if end == arc.target]:
                rules.append((name, range(begun.pop(name)[0], place)))
        tags = tuple(arc.tag for arc in arcs if arc.tag is not None)
        return Parse(tags, tuple(sorted(rules, key=lambda rule: (rule[1].start, -rule[1].stop))))

    def as_ngram(self) -> NGram:
        """Return a model with a history for each deterministic state, from which backing off is impossible.

        A word leads to a history of its own, which backs off to that state for free. Otherwise two words that end
        alike would merge, and the lattice would lose one of them.
        """
        names = sorted({arc.word for arcs in self._spoken.values() for arc in arcs})
        if not names:
            raise self.origin.error("the grammar has no sentence with a word in it")
        ids = {word: number for number, word in enumerate([*names, SENTENCE_START, SENTENCE_END])}

        # Histories: the empty one, then the states, and then one for each pair of a word and the state it leads to.
        states = self._determinised()
        first_state = EMPTY_HISTORY + 1
        first_after_word = first_state + len(states)
        after_word: dict[tuple[int, str], int] = {}

        # Entries: a word, its score, and the history that follows.
        entries = [(word, -math.log(len(names)), EMPTY_HISTORY) for word in ids.values()]
        entries[ids[SENTENCE_START]] = (ids[SENTENCE_START], 0.0, first_state)
        first_entry = [0, len(entries)]
        for arcs in states:
            for arc in sorted(arcs, key=lambda arc: ids[arc.word]):
                history = first_after_word + after_word.setdefault((arc.target, arc.word), len(after_word))
                entries.append((ids[arc.word], arc.score, history))
            first_entry.append(len(entries))

        words, scores, following = zip(*entries, strict=True)
        backoff_states = [EMPTY_HISTORY] * first_after_word + [first_state + state for state, _ in after_word]
        arrays = NGramArrays(
            first_state=np.cumsum([0, 1, len(states), len(after_word)], dtype=np.int32),
            first_entry=np.array(first_entry + [len(entries)] * len(after_word), np.int32),
            backoff_weight=np.array([0] + [-math.inf] * len(states) + [0] * len(after_word), np.float32),
            backoff_state=np.array(backoff_states, np.int32),
            entry_word=np.array(words, np.int32),
            entry_score=np.array(scores, np.float32),
            entry_next=np.array(following, np.int32),
        )
        return NGram(list(ids), arrays)

    def _determinised(self) -> list[list[Arc]]:
        """Return each state's arcs, by the weighted subset construction. The first state is the start."""
        subsets: list[_Subset] = []
        weighings: dict[tuple[int, ...], list[int]] = defaultdict(list)
        known: dict[_Subset, int] = {}
        states: list[list[Arc]] = []
        work = 0

        def state_for(kernel: _Subset) -> int:
            nonlocal work
            reached = self._closure({state: _Reach(score) for state, score in kernel})
            work += len(reached)
            members = tuple(sorted(state for state in reached if self._spoken[state] or state == FINAL))
            subset = tuple((state, round(reached[state].score, 6)) for state in members)
            rivals = weighings[members]
            gap, nearest = min(((_distance(subset, subsets[one]), one) for one in rivals), default=(math.inf, 0))
            if gap < _SAME_WEIGHING or len(rivals) == _MOST_WEIGHINGS:
                return nearest
            rivals.append(len(subsets))
            subsets.append(subset)
            return rivals[-1]

        state_for(((START, 0.0),))
        for subset in subsets:
            moves: dict[str, dict[int, float]] = defaultdict(dict)
            for state, behind in subset:
                work += len(self._spoken[state])
                for target, score, word, *_ in self._spoken[state]:
                    moves[word][target] = max(behind + score, moves[word].get(target, -math.inf))
            states.append([Arc(0, behind, SENTENCE_END) for state, behind in subset if state == FINAL])
            for word, targets in moves.items():
                best = max(targets.values())
                total = min(best + math.log(sum(math.exp(score - best) for score in targets.values())), 0.0)
                kernel = tuple((target, score - total) for target, score in targets.items())
                if kernel not in known:
                    known[kernel] = state_for(kernel)
                states[-1].append(Arc(known[kernel], total, word))
                if work > 2 * MOST_ARCS:
                    raise self.origin.error(f"the grammar is so ambiguous that it expands past {MOST_ARCS:,} arcs")
        return states

    def _closure(self, reached: Mapping[int, _Reach]) -> dict[int, _Reach]:
        """Add the best way to each state that takes no word. Among equals, the earlier arc wins."""
        waiting = sorted(
            (-reach.score, order, state, reach.trail) for order, (state, reach) in enumerate(reached.items())
        )
        closed: dict[int, _Reach] = {}
        order = len(waiting)
        while waiting:
            cost, _, state, trail = heapq.heappop(waiting)
            if state not in closed:
                closed[state] = _Reach(-cost, trail)
                for arc in self._silent[state]:
                    order += 1
                    heapq.heappush(waiting, (cost - arc.score, order, arc.target, (arc, trail)))
        return closed

    def _best_path(self, words: Iterable[str]) -> list[Arc]:
        reached = self._closure({START: _Reach(0.0)})
        for word in words:
            following: dict[int, _Reach] = {}
            for state, (score, trail) in reached.items():
                for arc in self._spoken[state]:
                    if arc.word == word and score + arc.score > following.get(arc.target, _Reach(-math.inf)).score:
                        following[arc.target] = _Reach(score + arc.score, (arc, trail))
            reached = self._closure(following)
        arcs = []
        trail = reached[FINAL].trail if FINAL in reached else None
        while trail:
            arc, trail = trail
            arcs.append(arc)
        return arcs[::-1]

    @cached_property
    def _spoken(self) -> dict[int, list[Arc]]:
        return defaultdict(list, {state: [arc for arc in own if arc.word] for state, own in self._useful.items()})

    @cached_property
    def _silent(self) -> dict[int, list[Arc]]:
        return defaultdict(list, {state: [arc for arc in own if not arc.word] for state, own in self._useful.items()})

    @cached_property
    def _useful(self) -> dict[int, list[Arc]]:
        """Return the arcs that lie on a path from START to FINAL."""
        sources = defaultdict(list)
        for source, arcs in self.arcs.items():
            for arc in arcs:
                sources[arc.target].append(source)
        onward = _reachable(START, {state: [arc.target for arc in arcs] for state, arcs in self.arcs.items()})
        useful = onward & _reachable(FINAL, sources)
        return {state: [arc for arc in self.arcs[state] if arc.target in useful] for state in useful}


def _distance(one: _Subset, other: _Subset) -> float:
    return sum(abs(a - b) for (_, a), (_, b) in zip(one, other, strict=True))


def _reachable(first: int, neighbours: Mapping[int, list[int]]) -> set[int]:
    found = {first}
    waiting = [first]
    while waiting:
        new = set(neighbours.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found
