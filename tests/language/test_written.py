import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.support import import_peer
from torchdecode.language.written.readings import parts_of, readings
from torchdecode.language.written.sentences import spoken_sentences
from torchdecode.language.written.words import split_text, words_of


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
        ("AT&T", ["A T and T"]),
        ("5mg", ["five milligrams"]),
        ("XCIX.", ["ninety nine", "the ninety ninth"]),
        ("Dr.", ["doctor", "drive"]),
        ("1\u00ad0", ["ten"]),
        ("555-0100", ["five five five zero one zero zero", "five five five oh one oh oh"]),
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


def test_a_long_number_has_parts_whose_readings_do_not_multiply():
    parts = parts_of("+1-415-555-1234" * 50)
    assert len(parts) == 250 and max(map(len, parts)) == 2
    assert parts[4] == ["one two three four", "twelve thirty four"]


def test_dashes_part_words_and_hyphens_do_not():
    text = 'so\u2014"I said"--well...no \u2014 a well-known 10\u201312 \u2014yes\u2014 \u200b'
    assert words_of(text) == [
        "so\u2014",
        '"I',
        'said"--',
        "well...",
        "no",
        "a",
        "well-known",
        "10\u201312",
        "\u2014yes\u2014",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"Dr. Lee paid $5 million," she said. It rained!', "doctor lee paid five million dollars she said|it rained"),
        ("ANNA: In 1984 [cough] I took 5 mg\u2014an X-ray.", "in nineteen eighty four i took five milligrams an x ray"),
        ("Chapter IV. Henry VIII had an IV.", "chapter four|henry the eighth had an iv"),
        ("See No. 7 on Main St. at 9:05, May 2.", "see number seven on main street at nine oh five may second"),
        ("It\u2019s AT&T\u2019s co\u00adop \u2192 50%", "it's a t and t's coop fifty percent"),
        ("one line\nanother line", "one line|another line"),
        (
            "It was late, and the last of the boats had left the old\nharbour. We ran.\n\nThe end",
            "it was late and the last of the boats had left the old harbour|we ran|the end",
        ),
    ],
)
def test_sentences_as_they_are_said(text, expected):
    lines = [(number, line) for number, line in enumerate(text.split("\n")) if line]
    assert "|".join(spoken_sentences(lines)) == expected
