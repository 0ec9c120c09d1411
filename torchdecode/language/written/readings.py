"""The ways to read out English numbers, years, money, ordinals, times and signs. CLDR's rules write the numbers."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from unicode_rbnf import RbnfEngine

_MOST_READINGS = 12  # Of a token with several numbers, whose readings multiply.
_MOST_DIGITS = 15  # A longer number is read digit by digit.
_YEARS = range(100, 10_000)  # These can be read in pairs of digits.
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_NUMBER = r"(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?"


class _Currency(NamedTuple):
    unit: str
    hundredth: str
    hundredths: str


_CURRENCIES = {
    "$": _Currency("dollar", "cent", "cents"),
    "€": _Currency("euro", "cent", "cents"),
    "£": _Currency("pound", "penny", "pence"),
}
_SCALES = {"k": "thousand", "m": "million", "b": "billion", "bn": "billion"}
SCALE_WORDS = ("thousand", "million", "billion", "trillion")
_SIGNS = {
    "&": ["and"],
    "%": ["percent"],
    "@": ["at"],
    "#": ["number", "hash"],
    "+": ["plus"],
    "=": ["equals", "is"],
    "\u00d7": ["times", "by"],
    "\u2212": ["minus"],
    "°C": ["degrees", "degrees celsius"],
    "°F": ["degrees", "degrees fahrenheit"],
    "°": ["degrees", "degree"],
    "½": ["and a half", "a half", "half"],
    "¢": ["cents"],
    **{sign: [f"{currency.unit}s", currency.unit] for sign, currency in _CURRENCIES.items()},
}
_FRACTIONS = {"2": ("half", "halves"), "4": ("quarter", "quarters")}
_SPECIAL = re.compile("|".join([r"[0-9]", *map(re.escape, _SIGNS)]))


def readings(token: str) -> list[str]:
    """Return nothing for a token without digits or signs."""
    if not _SPECIAL.search(token):
        return []
    parts = []
    place = 0
    while place < len(token):
        match, read = next((match, read) for pattern, read in _PARTS if (match := pattern.match(token, place)))
        parts.append(list(dict.fromkeys(read(*match.groups()))))
        place = match.end()
    return list(itertools.islice(_joined(*parts), _MOST_READINGS))


def cardinals_in(digits: str, language: str) -> list[str]:
    """Return a whole number in a language's words, in each gender and case that CLDR has."""
    if len(digits) > _MOST_DIGITS:
        return []
    forms = _number_rules(language).format_number(int(digits)).text_by_ruleset.values()
    return [form.replace("\u00ad", "") for form in forms]


def currency_of(token: str) -> str | None:
    """Return the plural unit of an amount such as $5."""
    currency = next((_CURRENCIES[sign] for sign in _CURRENCIES if sign in token), None)
    return f"{currency.unit}s" if currency else None


def _joined(*parts: Iterable[str]) -> Iterable[str]:
    return (" ".join(filter(None, choice)) for choice in itertools.product(*parts))


@functools.cache
def _number_rules(language: str = "en") -> "RbnfEngine":
    from unicode_rbnf import RbnfEngine  # Most texts have no digits.

    return RbnfEngine.for_language(language)


def _in_words(digits: str, kind: Literal["cardinal", "ordinal"] = "cardinal") -> str:
    if len(digits) > _MOST_DIGITS:
        return _one_by_one(digits)[0]
    written = _number_rules().format_number(int(digits), ruleset_names=[f"spellout-{kind}-verbose"]).text
    return written.replace(",", "").replace("-", " ")


def _in_pairs(digits: str) -> str:
    """As a year is read, or a room's number: 1905 and 105, but not 2005."""
    hundreds, rest = divmod(int(digits), 100)
    if not hundreds or (hundreds % 10 == 0 and rest < 10):
        return _in_words(digits)
    ending = "hundred" if rest == 0 else "oh " * (rest < 10) + _in_words(str(rest))
    return f"{_in_words(str(hundreds))} {ending}"


def _one_by_one(digits: str) -> list[str]:
    words = " ".join(_DIGITS[int(digit)] for digit in digits)
    return [words, words.replace("zero", "oh")]


def _cardinal(digits: str) -> list[str]:
    full = _in_words(digits)
    forms = [full, full.replace(" and ", " ")]
    return forms + [f"a {form[4:]}" for form in forms if form.startswith("one ")]


def _quantity(number: str) -> list[str]:
    whole, _, decimals = number.replace(",", "").partition(".")
    if not decimals:
        return _cardinal(whole)
    before = [*_cardinal(whole), ""] if whole == "0" else _cardinal(whole)
    return list(_joined(before, ["point"], _one_by_one(decimals)))


def _any_number(number: str) -> list[str]:
    """Bare digits may also be a year or a code."""
    if not number.isdigit() or len(number) == 1:
        return _quantity(number) + ["oh"] * (number == "0")
    years = [_in_pairs(number)] if len(number) <= _MOST_DIGITS and int(number) in _YEARS else []
    return [*_cardinal(number), *years, *_one_by_one(number)]


def _ordinal(digits: str) -> list[str]:
    full = _in_words(digits.replace(",", ""), "ordinal")
    return [full, full.replace(" and ", " "), f"the {full}"]


def _decade(digits: str) -> list[str]:
    return [re.sub("y$", "ie", form) + "s" for form in (_in_pairs(digits), _in_words(digits))]


def _money(sign: str, amount: str, scale: str | None) -> list[str]:
    currency = _CURRENCIES[sign]
    if scale:
        return list(_joined(_quantity(amount), [_SCALES[scale.lower()]], [f"{currency.unit}s", ""]))
    whole, _, cents = amount.partition(".")
    units = [currency.unit if whole == "1" else f"{currency.unit}s", ""]
    if len(cents) != 2:
        return list(_joined(_quantity(amount), units)) + [f"a {currency.unit}"] * (amount == "1")
    small = [_in_words(cents)]
    with_name = list(_joined(small, [currency.hundredth if cents == "01" else currency.hundredths]))
    if cents == "00" or whole == "0":
        return list(_joined(_quantity(whole), units)) if cents == "00" else with_name
    return [*_joined(_quantity(whole), units[:1], ["and", ""], with_name), *_joined(_quantity(whole), units, small)]


def _time(hours: str, minutes: str) -> list[str]:
    if minutes == "00":
        return list(_joined([_in_words(hours)], ["o'clock", "", "hundred"]))
    return list(_joined([_in_words(hours)], _one_by_one(minutes) if minutes < "10" else [_in_words(minutes)]))


def _fraction(above: str, below: str) -> list[str]:
    ordinal = _in_words(below, "ordinal")
    one, several = _FRACTIONS.get(below, (ordinal, f"{ordinal}s"))
    named = [f"one {one}", f"a {one}"] if above == "1" else [f"{_in_words(above)} {several}"]
    return [*named, *_joined([_in_words(above)], ["", "over"], [_in_words(below)])]


# The first that matches reads a part of a token.
_READERS: dict[str, Callable[..., list[str]]] = {
    rf"([{''.join(_CURRENCIES)}])({_NUMBER})(?:(bn|[kmb])\b)?": _money,
    r"(\d\d?):(\d\d)(?!\d)": _time,
    r"(?<!/)(\d\d?)/(\d\d?)(?![\d/])": _fraction,
    r"(\d{1,3}(?:,\d{3})+|\d+)(?:st|nd|rd|th)\b": _ordinal,
    r"(\d{1,3}0)['\u2019]?s\b": _decade,
    rf"({_NUMBER})": _any_number,
    r"(?<=\d)[-\u2013](?=\d)": lambda: ["", "to"],
    r"(?<!\w)-(?=\d)": lambda: ["minus", "negative"],
    r"(?<!\w)\.(\d+)": lambda decimals: _quantity(f"0.{decimals}"),
    f"({'|'.join(map(re.escape, _SIGNS))})": lambda sign: _SIGNS.get(sign.upper(), []),
    r"((?u:[^\W\d_])+(?:['\u2019][a-z]+)?)": lambda letters: [letters],
    r"(?s:.)": lambda: [""],
}
_PARTS = [(re.compile(pattern, re.ASCII | re.IGNORECASE), read) for pattern, read in _READERS.items()]
