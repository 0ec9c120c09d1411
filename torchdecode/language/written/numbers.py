"""The ways to read out English numbers, years, money, ordinals and times, the usual one first.

CLDR's rules write the numbers.
"""

import functools
import itertools
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from unicode_rbnf import RbnfEngine

MOST_DIGITS = 15  # A longer number is read digit by digit.
_IN_PAIRS = range(100, 10_000)  # These can be read in pairs of digits,
_YEARS = range(1100, 2100)  # and these usually are.
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_SCALES = {"k": "thousand", "m": "million", "b": "billion", "bn": "billion"}
_FRACTIONS = {"2": ("half", "halves"), "4": ("quarter", "quarters")}
_ROMAN = re.compile(r"M{0,3}(CM|CD|D?C{0,3})(XC|XL|L?X{0,3})(IX|IV|V?I{0,3})")
_ROMAN_VALUES = {"I": 1, "V": 5, "X": 10, "L": 50, "C": 100, "D": 500, "M": 1000}


class Currency(NamedTuple):
    unit: str
    hundredth: str
    hundredths: str


CURRENCIES = {
    "$": Currency("dollar", "cent", "cents"),
    "€": Currency("euro", "cent", "cents"),
    "£": Currency("pound", "penny", "pence"),
}


def cardinals_in(digits: str, language: str) -> list[str]:
    """Return a whole number in a language's words, in each gender and case that CLDR has."""
    if len(digits) > MOST_DIGITS:
        return []
    forms = _number_rules(language).format_number(int(digits)).text_by_ruleset.values()
    return [form.replace("\u00ad", "") for form in forms]


def roman_value(letters: str) -> int:
    """Return 0 if these capitals are no Roman numeral."""
    values = [_ROMAN_VALUES[letter] for letter in letters] if _ROMAN.fullmatch(letters) else []
    return sum(-value if value < following else value for value, following in itertools.pairwise([*values, 0]))


def cardinal(digits: str) -> list[str]:
    full = _in_words(digits)
    forms = [full.replace(" and ", " "), full]
    return forms + [f"a {form[4:]}" for form in forms if form.startswith("one ")]


def ordinal(digits: str) -> list[str]:
    full = _in_words(digits.replace(",", ""), "ordinal")
    return [full.replace(" and ", " "), full, f"the {full}"]


def one_by_one(digits: str) -> list[str]:
    words = " ".join(_DIGITS[int(digit)] for digit in digits)
    return [words, words.replace("zero", "oh")]


def quantity(number: str) -> list[str]:
    whole, _, decimals = number.replace(",", "").partition(".")
    if not decimals:
        return cardinal(whole)
    before = [*cardinal(whole), ""] if whole == "0" else cardinal(whole)
    return _joined(before, ["point"], one_by_one(decimals))


def any_number(number: str) -> list[str]:
    """Bare digits may also be a year or a code."""
    if not number.isdigit() or len(number) == 1 or len(number) > MOST_DIGITS:
        return quantity(number) + ["oh"] * (number == "0")
    if number.startswith("0"):
        return [*one_by_one(number), *cardinal(number)]
    pairs = [_in_pairs(number)] if int(number) in _IN_PAIRS else []
    return [*pairs * (int(number) in _YEARS), *cardinal(number), *pairs, *one_by_one(number)]


def digit_group(digits: str) -> list[str]:
    """One of a telephone number's, or of a date's."""
    return one_by_one(digits) + ([] if digits.startswith("0") else [_in_pairs(digits)])


def decade(digits: str) -> list[str]:
    return [re.sub("y$", "ie", form) + "s" for form in (_in_pairs(digits), _in_words(digits))]


def money(sign: str, amount: str, scale: str | None) -> list[str]:
    currency = CURRENCIES[sign]
    if scale:
        return _joined(quantity(amount), [_SCALES[scale.lower()]], [f"{currency.unit}s", ""])
    whole, _, cents = amount.partition(".")
    units = [currency.unit if whole == "1" else f"{currency.unit}s", ""]
    if len(cents) != 2:
        return _joined(quantity(amount), units) + [f"a {currency.unit}"] * (amount == "1")
    small = [_in_words(cents)]
    with_name = _joined(small, [currency.hundredth if cents == "01" else currency.hundredths])
    if cents == "00" or whole == "0":
        return _joined(quantity(whole), units) if cents == "00" else with_name
    return [*_joined(quantity(whole), units[:1], ["and", ""], with_name), *_joined(quantity(whole), units, small)]


def time_of_day(hours: str, minutes: str) -> list[str]:
    if minutes == "00":
        return _joined([_in_words(hours)], ["o'clock", "", "hundred"])
    return _joined([_in_words(hours)], one_by_one(minutes)[::-1] if minutes < "10" else [_in_words(minutes)])


def fraction(above: str, below: str) -> list[str]:
    part = _in_words(below, "ordinal")
    one, several = _FRACTIONS.get(below, (part, f"{part}s"))
    named = [f"one {one}", f"a {one}"] if above == "1" else [f"{_in_words(above)} {several}"]
    plain = _joined([_in_words(above)], ["", "over", "out of"], [_in_words(below)])
    return [*named, *plain] if int(above) < int(below) else [*plain, *named]


def _joined(*parts: Iterable[str]) -> list[str]:
    return [" ".join(filter(None, choice)) for choice in itertools.product(*parts)]


@functools.cache
def _number_rules(language: str = "en") -> "RbnfEngine":
    from unicode_rbnf import RbnfEngine  # Most texts have no digits.

    return RbnfEngine.for_language(language)


@functools.lru_cache(1 << 12)
def _in_words(digits: str, kind: Literal["cardinal", "ordinal"] = "cardinal") -> str:
    if len(digits) > MOST_DIGITS:
        return one_by_one(digits)[0]
    written = _number_rules().format_number(int(digits), ruleset_names=[f"spellout-{kind}-verbose"]).text
    return written.replace(",", "").replace("-", " ")


def _in_pairs(digits: str) -> str:
    """As a year is read, or a room's number: 1905 and 105, but not 2005."""
    hundreds, rest = divmod(int(digits), 100)
    if not hundreds or (hundreds % 10 == 0 and rest < 10):
        return _in_words(digits)
    ending = "hundred" if rest == 0 else "oh " * (rest < 10) + _in_words(str(rest))
    return f"{_in_words(str(hundreds))} {ending}"
