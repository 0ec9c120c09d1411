"""Reading grammars, and the sentences that the searches' form of them accepts."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given

from tests.support import SEEDS, damaged
from torchdecode import ArgumentError, FileError
from torchdecode.language.grammar.files import read_grammar
from torchdecode.language.lm.ngram import SENTENCE_END

WORDS, LONGEST = "abc", 4
HEADER = "#JSGF V1.0;\ngrammar g;\n"
FSG = "FSG_BEGIN x\nNUM_STATES 3\nSTART_STATE 0\nFINAL_STATE 2\nT 0 1 0.5 go\nT 1 1 0.25 on\nT 1 2 1.0\nFSG_END\n"


def read(folder, text, name="g.gram"):
    (folder / name).write_text(text)
    return read_grammar(folder / name)


def sentences(grammar, longest=LONGEST):
    """Return the probability of each sentence, by asking what a search asks."""
    ngram, found = grammar.as_ngram(), {}
    waiting = [((), 0.0, ngram.start())]
    for words, score, state in waiting:
        for word, number in ngram.word_ids.items():
            gain, following = ngram.score(state, number)
            if gain > -math.inf and word == SENTENCE_END:
                found[" ".join(words)] = math.exp(score + gain)
            elif gain > -math.inf and len(words) < longest:
                waiting.append(((*words, word), score + gain, following))
    return found


def joined(firsts, seconds):
    return {one + other for one in firsts for other in seconds if len(one + other) <= LONGEST}


def repeated(part):
    found = part
    for _ in range(LONGEST):
        found = found | joined(found, part)
    return found


def random_expansion(random, rules, depth):
    """Return some JSGF and its sentences. `rules` has those of the rules that it may use."""
    kind = random.choice(["word"] * 4 + ["rule"] * 2 + ["null", "void"] + list("  ||[*+{" * 2 * bool(depth)))
    if kind in ("null", "void"):
        return f"<{kind.upper()}>", {""} if kind == "null" else set()
    if kind == "rule" and rules:
        return f"<r{(rule := random.integers(len(rules)))}>", rules[rule]
    if kind in ("word", "rule"):
        return (word := str(random.choice(list(WORDS)))), {word}
    (text, own), (other_text, other) = (random_expansion(random, rules, depth - 1) for _ in range(2))
    return {
        " ": (f"({text} {other_text})", joined(own, other)),
        "|": (f"(/{random.integers(1, 9)}/ {text} | /0.5/ {other_text})", own | other),
        "[": (f"[{text}]", own | {""}),
        "*": (f"({text})*", repeated(own) | {""}),
        "+": (f"({text})+", repeated(own)),
        "{": (f"({text}) {{tag}}", own),
    }[kind]


@given(SEEDS)
def test_random_grammars_accept_what_a_plain_expansion_gives(scratch, seed):
    random, rules, lines = np.random.default_rng(seed), [], []
    for rule in range(3):
        text, own = random_expansion(random, rules, 3)
        if random.random() < 0.4:
            before_text, before = random_expansion(random, rules, 1)
            text, own = f"{text} | {before_text} <r{rule}>", own | joined(repeated(before), own)
        rules.append(own)
        lines.append(f"{'public ' * (rule > 0)}<r{rule}> = {text};")
    expected = rules[1] | rules[2]
    assume(expected - {""})
    found = sentences(read(scratch, HEADER + "\n".join(lines)))
    assert {text.replace(" ", "") for text in found} == expected
    assert sum(found.values()) <= 1 + 1e-4


def test_weights_become_probabilities_and_tags_follow_the_words(tmp_path):
    rules = 'public <a> = /3/ on {1} [<b>] | /1/ "all off" {0 \\} x} | /0/ never; // note\n<b> = now {soon};'
    grammar = read(tmp_path, HEADER + rules)
    assert sentences(grammar) == pytest.approx({"on": 3 / 8, "on now": 3 / 8, "all off": 1 / 4})
    assert [grammar.parse(text.split()).tags for text in ("on now", "all off")] == [("1", "soon"), ("0 } x",)]


def test_imports_are_found_by_package_and_may_go_round(tmp_path):
    (tmp_path / "my").mkdir()
    (tmp_path / "my" / "digits.gram").write_text("grammar my.digits; import <g.end>; public <d> = (one | two) <end>;")
    grammar = read(tmp_path, HEADER + "import <my.digits.*>;\npublic <a> = dial <digits.d>;\npublic <end> = stop;")
    assert set(sentences(grammar)) == {"dial one stop", "dial two stop", "stop"}


def test_the_other_formats(tmp_path):
    assert sentences(read(tmp_path, FSG, "x"), 2) == pytest.approx({"go": 0.5, "go on": 0.125})
    phrases = {"Lights on": 0.5, "stop!": 0.5}
    assert sentences(read(tmp_path, "# Commands\nLights  on\n\nstop!\nLights on\n", "x")) == pytest.approx(phrases)
    assert sentences(read_grammar(phrases)) == pytest.approx(phrases)


def test_every_grammar_of_pocketsphinx_loads(sphinx_data):
    files = [*sphinx_data.rglob("*.gram"), *sphinx_data.rglob("*.fsg")]
    assert len(files) >= 5
    assert all(sentences(read_grammar(file), 4 if file.stem == "goforward" else 2) for file in files)


NESTED = "".join(f"<r{n + 1}> = <r{n}> <r{n}>;\n" for n in range(60))
AMBIGUOUS = "public <a> = (a | b)* a" + " (a | b)" * 40 + ";"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "public <a> = one\n | (two;", r"g\.gram:4: syntax error at ';'"),
        (HEADER + "public <a> = one\n<b> = two;", r"g\.gram:4: .*is a ; missing"),
        (HEADER + "\npublic <a> = one <b>;", r"g\.gram:4: the rule <b> is not defined"),
        (HEADER + "public <a> = <b>;\n<b> = x | <a> y;", r"g\.gram:4: <a> .*only right recursion"),
        (HEADER + "public <a> = x <a> y | z;", r"g\.gram:3: <a> .*only right recursion"),
        (HEADER + "import <gone.*>;\npublic <a> = x;", r"g\.gram:3: there is no file for the grammar gone"),
        (HEADER + "public <a> = /x/ one;", r"g\.gram:3: the weight"),
        (HEADER + "<a> = one;", "no public rule"),
        (HEADER + "public <a> = <VOID>;", "no sentence"),
        (HEADER + "public <a> = <r60>;\n<r0> = x;\n" + NESTED, r"g\.gram:\d+: the rules expand to more than 500,000"),
        (HEADER + AMBIGUOUS, "so ambiguous"),
        (FSG.replace("T 1 2", "T 1 3"), r"g\.gram:7: there is no state 3"),
        (FSG.replace("FSG_END", ""), "no FSG_END"),
        ("\n", "no sentence"),
    ],
    ids=map(str, itertools.count()),
)
def test_a_bad_grammar_names_its_file_and_line(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, text).as_ngram()


def test_a_phrase_in_place_of_a_list_is_explained():
    with pytest.raises(FileError, match="put them in a list"):
        read_grammar("lights on")
    with pytest.raises(ArgumentError, match="got 3"):
        read_grammar(["on", 3])


@pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")
@pytest.mark.parametrize("text", [HEADER + 'public <a> = /2/ x [<b>]+ {t} | /1/ "y z";\n<b> = w <a> | <NULL>;', FSG])
@given(seed=SEEDS)
def test_damage_gives_a_grammar_or_our_error(scratch, text, seed):
    (path := scratch / "damaged").write_bytes(damaged(text.encode(), seed))
    try:
        assert read_grammar(path).as_ngram().words
    except FileError as error:
        assert error.path == path
