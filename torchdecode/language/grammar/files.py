"""Tells the kinds of grammar apart, and reads two of them: Sphinx's FSG, and a list of phrases."""

import functools
import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines
from torchdecode.language.grammar.automaton import FINAL, START, Arc, Grammar, Origin
from torchdecode.language.written.words import is_word

GrammarSource = PathLike | Iterable[str]

_JSGF_LINE = re.compile(r"#JSGF|grammar\s+\S+\s*;|(public\s*)?<[^<>\s]+>\s*=", re.IGNORECASE)
_FSG_FIELDS = {"N": "NUM_STATES", "S": "START_STATE", "F": "FINAL_STATE"}
_NO_WORD = ("<s>", "</s>", "<sil>", "<eps>")  # A pause may come anywhere, without being asked for.


def read_grammar(given: GrammarSource) -> Grammar:
    """Read a file, whose content shows its format, or take some phrases."""
    if not isinstance(given, str | os.PathLike):
        phrases = list(given) if isinstance(given, Iterable) else [given]
        if odd := [phrase for phrase in phrases if not isinstance(phrase, str)]:
            raise ArgumentError(f"a grammar must be a file or a list of phrases, got {odd[0]!r}")
        return _of_phrases(dict.fromkeys(phrases, Origin(None)), Origin(None))
    if isinstance(given, str) and not os.path.exists(given):  # noqa: PTH110 - Path.exists raises if it is too long.
        raise FileError(given, "no such file; to give phrases themselves, put them in a list")
    path = Path(given)
    all_lines = dict(read_lines(path))
    lines = {number: line for number, line in all_lines.items() if not line.startswith("#")}
    if path.suffix.lower() == ".fsg" or any(line.upper().startswith("FSG_BEGIN") for line in lines.values()):
        return _read_fsg(path, lines)
    if any(map(_JSGF_LINE.match, all_lines.values())):
        from torchdecode.language.grammar.jsgf import read_jsgf  # Its parser takes a while to import.

        return read_jsgf(path)
    return _of_phrases({line: Origin(path, number) for number, line in lines.items()}, Origin(path))


def _of_phrases(phrases: Mapping[str, Origin], origin: Origin) -> Grammar:
    grammar = Grammar(origin)
    sentences: dict[tuple[str, ...], Origin] = {}
    for phrase, place in phrases.items():
        tokens = phrase.strip(',;" \t').split()  # As spreadsheets pad and quote it.
        if words := tuple(token for token in tokens if token.lower() not in _NO_WORD and is_word(token)):
            sentences.setdefault(words, place)
    for words, place in sentences.items():
        grammar.add_words(START, FINAL, words, -math.log(len(sentences)), place)
    return grammar


def _read_fsg(path: Path, lines: Mapping[int, str]) -> Grammar:
    grammar = Grammar(Origin(path))
    header: dict[str, int] = {}
    began = False
    own_state = functools.cache(lambda _: grammar.add_state())

    def state(text: str, origin: Origin) -> int:
        if "NUM_STATES" not in header:
            raise origin.error("NUM_STATES must come before any state")
        number = _count(text, origin)
        if number >= header["NUM_STATES"]:
            raise origin.error(f"there is no state {number}, since NUM_STATES is {header['NUM_STATES']}")
        return own_state(number)

    for number, line in lines.items():
        origin = Origin(path, number)
        keyword, *fields = re.split(r"\s#", line)[0].split()
        keyword = _FSG_FIELDS.get(keyword.upper(), keyword.upper())
        if not began:
            began = keyword == "FSG_BEGIN"
        elif keyword == "FSG_END":
            if missing := [name for name in _FSG_FIELDS.values() if name not in header]:
                raise origin.error(f"the grammar ends without a {missing[0]}")
            return grammar
        elif keyword in ("T", "TRANSITION") and len(fields) in (3, 4):
            source, target, probability, *labels = fields
            words = [word for word in labels if word.lower() not in _NO_WORD]
            grammar.add_words(state(source, origin), state(target, origin), words, _score(probability, origin), origin)
        elif keyword in _FSG_FIELDS.values() and len(fields) == 1:
            header[keyword] = _count(fields[0], origin)
            if keyword == "START_STATE":
                grammar.add(START, Arc(state(fields[0], origin)), origin)
            elif keyword == "FINAL_STATE":
                grammar.add(state(fields[0], origin), Arc(FINAL), origin)
        else:
            raise origin.error(f"expected `TRANSITION from to probability [word]` or a header, got {line[:60]!r}")
    raise FileError(path, f"it has no {'FSG_END' if began else 'FSG_BEGIN'}", max(lines, default=None))


def _count(text: str, origin: Origin) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise origin.error(f"expected a whole number, got {text[:40]!r}")
    return int(text)


def _score(text: str, origin: Origin) -> float:
    try:
        probability = float(text.replace(",", "."))
    except ValueError:
        probability = math.nan
    if not 0 < probability <= 1:
        raise origin.error(f"the probability {text[:40]!r} is not in (0, 1]")
    return math.log(probability)
