"""A grammar's rules, and writing them out as a finite-state grammar."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchdecode.language.grammar.automaton import FINAL, MOST_ARCS, START, Arc, Grammar, Origin

MOST_NESTED = 500  # Rules within rules.
_HALF = math.log(0.5)  # The chance of one more repeat, and of none.


@dataclass(eq=False)
class Words:
    words: Sequence[str]  # With none, it is <NULL>.
    origin: Origin


@dataclass(eq=False)
class Reference:
    name: str
    origin: Origin


@dataclass(eq=False)
class Series:
    parts: Sequence["Expansion"]


@dataclass(eq=False)
class Choice:
    parts: Sequence[tuple[float, "Expansion"]]  # Each with its weight. With none, it is <VOID>.


@dataclass(eq=False)
class Repeat:
    part: "Expansion"  # Once or more.


@dataclass(eq=False)
class Tagged:
    part: "Expansion"
    tag: str


Expansion = Words | Reference | Series | Choice | Repeat | Tagged


class _Task(NamedTuple):
    """An expansion that is yet to be laid between two states."""

    expansion: Expansion
    source: int
    target: int
    score: float
    within: Mapping[str, int]  # The rules that it is part of, each with its target.
    origin: Origin

    def part(self, expansion: Expansion, source: int, target: int, score: float) -> "_Task":
        return _Task(expansion, source, target, score, self.within, self.origin)


def expand(rules: Mapping[str, Expansion], top: Expansion, origin: Origin) -> Grammar:
    """Every reference must name one of the rules."""
    expander = _Expander(rules, Grammar(origin))
    waiting = [_Task(top, START, FINAL, 0.0, {}, origin)]
    while waiting:
        waiting += reversed(expander.lay(waiting.pop()))
    return expander.grammar


class _Expander:
    """A rule is written out once for each state that it leads to, so right recursion comes back to its own start."""

    def __init__(self, rules: Mapping[str, Expansion], grammar: Grammar) -> None:
        self.rules = rules
        self.grammar = grammar
        self._steps = 0
        self._starts: dict[tuple[str, int], int] = {}
        self._tag_arcs: dict[int, Arc] = {}  # By the state before the tag.

    def lay(self, task: _Task) -> list[_Task]:
        """Add an expansion's own arcs, and return its parts."""
        expansion, source, target, score, _, origin = task
        grammar = self.grammar
        self._steps += 1
        if self._steps > MOST_ARCS // 2:
            raise origin.error(f"the rules expand to more than {MOST_ARCS // 2:,} parts")
        match expansion:
            case Words(words, origin):
                grammar.add_words(source, target, words, score, origin)
            case Reference():
                return self._refer(expansion, task)
            case Series(parts):
                states = [source, *(grammar.add_state() for _ in parts[1:]), target]
                return [
                    task.part(part, states[place], states[place + 1], 0.0 if place else score)
                    for place, part in enumerate(parts)
                ]
            case Choice(parts):
                total = sum(weight for weight, _ in parts)
                return [
                    task.part(part, source, target, score + math.log(weight) - math.log(total))
                    for weight, part in parts
                    if weight
                ]
            case Repeat(part):
                before, after = grammar.add_state(), grammar.add_state()
                grammar.add(source, Arc(before, score), origin)
                grammar.add(after, Arc(target, _HALF), origin)
                grammar.add(after, Arc(before, _HALF), origin)
                return [task.part(part, before, after, 0.0)]
            case Tagged(part, tag):
                before = grammar.add_state()
                self._tag_arcs[before] = Arc(target, tag=tag)
                grammar.add(before, self._tag_arcs[before], origin)
                return [task._replace(expansion=part, target=before)]
        return []

    def _refer(self, reference: Reference, task: _Task) -> list[_Task]:
        _, source, target, score, within, _ = task
        name = reference.name
        origin = reference.origin
        while within.get(name, target) != target:  # Only tags may follow a rule's use of itself. They move before it.
            if target not in self._tag_arcs:
                raise origin.error(
                    f"<{name}> is used within itself with more to follow; only right recursion is allowed"
                )
            tag_arc = self._tag_arcs[target]
            after_tag = self.grammar.add_state()
            self.grammar.add(source, Arc(after_tag, tag=tag_arc.tag), origin)
            source, target = after_tag, tag_arc.target
        if len(within) == MOST_NESTED:
            raise origin.error(f"the rules are nested more than {MOST_NESTED} deep")
        tasks = []
        if (name, target) not in self._starts:
            self._starts[name, target] = start = self.grammar.add_state()
            tasks.append(_Task(self.rules[name], start, target, 0.0, {**within, name: target}, origin))
        self.grammar.add(source, Arc(self._starts[name, target], score, rule=(name, target)), origin)
        return tasks
