import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.support import import_peer
from torchdecode.language.speak import split_text
from torchdecode.language.written.readings import readings


@pytest.mark.parametrize(
    ("token", "expected"),
    [
        ("1984,", ["nineteen eighty four", "one thousand nine hundred and eighty four", "one nine eight four"]),
        ("2005", ["two thousand five", "two thousand and five"]),
        ("1,200", ["one thousand two hundred", "a thousand two hundred"]),
        ("007", ["oh oh seven", "zero zero seven"]),
        ("3.14", ["three point one four"]),
        (".5", ["point five"]),
        ("21st", ["twenty first"]),
        ("1960s", ["nineteen sixties"]),
        ("$1", ["one dollar", "a dollar"]),
        ("$5.50", ["five dollars and fifty cents", "five fifty"]),
        ("£0.20", ["twenty pence"]),
        ("€2.5m", ["two point five million euros"]),
        ("(50%)", ["fifty percent"]),
        ("9:05", ["nine oh five"]),
        ("3/4", ["three quarters"]),
        ("-4°C", ["minus four degrees celsius"]),
        ("10-12", ["ten to twelve"]),
        ("R&D", ["R and D"]),
        ("COVID-19", ["COVID nineteen"]),
    ],
)
def test_readings(token, expected):
    assert set(expected) <= set(readings(token))


@given(st.integers(100, 9999), st.integers(0, 10**15 - 1))
@example(105, 0)
@example(1900, 1001)
@example(2005, 10**6 + 12)
def test_numbers_are_read_as_num2words_reads_them(year, number):
    for token, kind in ((f"{year}", "year"), (f"{number}", "cardinal"), (f"{number}th", "ordinal")):
        expected = import_peer("num2words").num2words(int(token.removesuffix("th")), to=kind)
        assert expected.replace(",", "").replace("-", " ") in readings(token)


@given(st.text("0123456789$€%&:/.,-stndhé°٣你 ", max_size=40) | st.integers(0, 10**400).map(str))
def test_no_damage_to_a_number_stops_it_being_read_in_words(token):
    assert not any(character in "0123456789" for reading in readings(token) for character in reading)


@given(st.text("ab1 .:\n()[]「」。你好กั้"))
def test_tokens_keep_every_letter_in_order(text):
    kept = "".join(token.text for token in split_text(text, lambda _: 1))
    assert list(filter(str.isalnum, kept)) == list(filter(str.isalnum, text))


def test_what_may_go_unsaid():
    text = "Speaker 2: She said: go [door\nslams] at 9:30, word(s) *sighs*\nas follows: 张三\n李四\uff1a好"
    optional = [token.text for token in split_text(text, lambda _: 1) if token.is_optional]
    assert optional == ["Speaker", "2:", "[door", "slams]", "*sighs*", "李", "四\uff1a"]
