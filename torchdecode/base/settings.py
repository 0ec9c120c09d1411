"""Declares each setting once, as a field of a dataclass. Its check, its keyword, its flag and its help follow."""

import dataclasses
import functools
import math
import typing
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

from torchdecode.base.errors import ArgumentError

LARGEST_WEIGHT = 1e6  # Scores are float32.


class Rule(NamedTuple):
    expected: str  # Completes "it must be ...".
    holds: Callable[[Any], bool]

    def check(self, name: str, value: object) -> None:
        if not self.holds(value):
            raise ArgumentError(f"{name} must be {self.expected}, got {value!r}")


def whole_number(least: int, most: int) -> Rule:
    return Rule(
        f"a whole number from {least} to {most}",
        lambda value: isinstance(value, Integral) and least <= int(value) <= most,
    )


def one_of(choices: tuple[str, ...]) -> Rule:
    return Rule("one of " + ", ".join(choices), lambda value: value in choices)


def _is_count_or_inf(value: Any) -> bool:
    return isinstance(value, Integral) or value == math.inf or float(value).is_integer()


NUMBER = Rule("a number", lambda value: isinstance(value, Real))
BOOLEAN = Rule("True or False", lambda value: isinstance(value, bool))
POSITIVE = Rule("positive", lambda value: value > 0)
NOT_NEGATIVE = Rule("at least 0", lambda value: value >= 0)
AT_LEAST_ONE = Rule("at least 1", lambda value: value >= 1)
SHARE = Rule("between 0 and 1", lambda value: 0 <= value <= 1)
MODERATE = Rule(f"at most {LARGEST_WEIGHT:.0f} in size", lambda value: abs(value) <= LARGEST_WEIGHT)
MODERATE_OR_INF = Rule(MODERATE.expected, lambda value: value == math.inf or MODERATE.holds(value))
COUNT = Rule("a positive whole number", lambda value: isinstance(value, Integral) and 1 <= int(value) < 2**62)
COUNT_OR_INF = Rule("a positive whole number, or inf", lambda value: _is_count_or_inf(value) and value >= 1)
WHOLE_OR_INF = Rule("a whole number, or inf", lambda value: _is_count_or_inf(value) and value >= 0)


class Setting:
    """Marks a field as one that users may give: `beam: Annotated[float, Setting("Wider is slower.", POSITIVE)]`.

    only: the one kind of model that it means anything for.
    flag: whether it is used often enough for a flag of its own. The others are given by `--set`.
    """

    def __init__(self, help: str, *rules: Rule, only: str | None = None, flag: bool = False) -> None:
        self.help = help
        self.rules = rules
        self.only = only
        self.flag = flag


class Declared(NamedTuple):
    """A setting with what its field says."""

    name: str
    type: Any
    default: Any
    setting: Setting

    @property
    def choices(self) -> tuple[str, ...]:
        return typing.get_args(self.type) if typing.get_origin(self.type) is Literal else ()

    def suits(self, kind: str) -> bool:
        return self.setting.only in (None, kind)

    def check(self, value: object) -> None:
        of_its_type = BOOLEAN if self.type is bool else NUMBER
        if self.choices:
            of_its_type = one_of(self.choices)
        for rule in (of_its_type, *self.setting.rules):
            rule.check(self.name, value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Checks its settings when it is made."""

    def __post_init__(self) -> None:
        for name, declared in self.settings().items():
            declared.check(getattr(self, name))

    @classmethod
    @functools.cache
    def settings(cls) -> dict[str, Declared]:
        found = {}
        for field in dataclasses.fields(cls):
            for mark in getattr(field.type, "__metadata__", ()):
                found[field.name] = Declared(field.name, typing.get_args(field.type)[0], field.default, mark)
        return found


def checked_lm_weight(weight: float) -> float:
    for rule in (NUMBER, MODERATE, NOT_NEGATIVE):
        rule.check("lm_weight", weight)
    return weight
