"""HTK's Standard Lattice Format."""

import graphlib
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import read_lines
from torchdecode.results.lattice.arcs import ARC, NO_WORD, LatticeArc
from torchdecode.results.lattice.word_graph import NoPath, WordGraph, connect

_PAUSE = "!NULL"
_NOT_WORDS = {_PAUSE, "!SENT_START", "!SENT_END", "!ENTER", "!EXIT", "<s>", "</s>", "<sil>"}
_FIELD = re.compile(r"""(\w++)=("(?:\\.|[^"\\])*+"(?!\S)|(?:\\.|\S)*+)\s*+""")
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|.)", re.DOTALL)
_SHORT_NAMES = {"NODES": "N", "LINKS": "L", "time": "t", "WORD": "W", "acoustic": "a", "language": "l"}
_SHORT_NAMES |= {"START": "S", "END": "E"}
_LARGEST_NUMBER = 1e30  # Sums of larger ones could overflow.


def format_slf(graph: WordGraph, name: str | None = None) -> str:
    """The commonest word penalty is `wdpenalty`. What an arc has beyond that goes in `x`, a field of our own."""
    penalties = Counter(graph.arcs["penalty"][graph.arcs["word"] != NO_WORD].tolist())
    usual = max(penalties, key=penalties.__getitem__, default=0.0)
    words = [*map(_escape, graph.words), _PAUSE]
    lines = ["VERSION=1.0", *([f"UTTERANCE={_escape(name)}"] if name else [])]
    lines.append(f"lmscale={graph.lm_weight:.10g} prscale={graph.lm_weight:.10g} wdpenalty={usual:.10g}")
    lines.append(f"N={len(graph.times)} L={len(graph.arcs)}")
    lines += (f"I={node} t={time:.10g}" for node, time in enumerate(graph.times.tolist()))
    rows = zip(graph.arcs.tolist(), graph.posteriors().tolist(), strict=True)
    for number, ((source, target, word, acoustic, lm, pronunciation, penalty), posterior) in enumerate(rows):
        rare = {"r": pronunciation, "x": penalty - usual * (word != NO_WORD)}
        extras = "".join(f" {field}={value:.6f}" for field, value in rare.items() if value)
        scores = f"a={acoustic:.6f} l={lm:.6f}{extras} p={posterior:.6g}"
        lines.append(f"J={number} S={source} E={target} W={words[word]} {scores}")
    return "\n".join(lines)


def read_slf(path: Path) -> WordGraph:
    header, nodes, links, words_follow_nodes = _read_records(path)
    order = _sort_nodes(path, header, nodes, links)
    to_nats = _log_base(header)
    lm_weight = header.number("lmscale", 1)
    if lm_weight < 0:
        raise header.error(f"lmscale must be at least 0, got {lm_weight}")
    to_pronunciation = header.number("prscale", 1) / lm_weight if lm_weight else 1
    acoustic_scale = header.number("acscale", 1)
    word_penalty = header.number("wdpenalty", 0)
    texts: list[str] = []
    rows: list[LatticeArc] = []

    def add(source: int, target: int, owner: _Record, link: _Record) -> None:
        texts.append(owner.word())
        acoustic, lm, pronunciation, penalty = (to_nats * link.number(name, 0) for name in "alrx")
        penalty += to_nats * word_penalty * bool(texts[-1])
        scores = acoustic_scale * acoustic, lm, to_pronunciation * pronunciation, penalty
        rows.append(LatticeArc(source, target, len(rows), *scores))

    for link in links:
        source, target = link.whole("S"), link.whole("E")
        if source in order and target in order:
            owner = link if "W" in link.fields else nodes[source if words_follow_nodes else target]
            add(order[source], order[target], owner, link)

    times = [nodes[node].number("t", 0) for node in order]
    first = next(iter(order))
    last = next(reversed(order))
    scoreless = header._replace(fields={})
    if words_follow_nodes and nodes[last].word():  # No link leaves it to carry its word.
        add(len(times) - 1, len(times), nodes[last], scoreless)
        times.append(times[-1])
    elif not words_follow_nodes and nodes[first].word():
        add(-1, 0, nodes[first], scoreless)
        times = [0.0, *times]
        rows = [row._replace(source=row.source + 1, target=row.target + 1) for row in rows]
    try:
        return connect(np.array(times), np.array(rows, ARC), texts, lm_weight)
    except NoPath:
        raise FileError(path, f"no path leads from node {first} to node {last}") from None


class _Record(NamedTuple):
    path: Path
    line: int | None
    fields: dict[str, str]

    def error(self, cause: str) -> FileError:
        return FileError(self.path, cause, self.line)

    def whole(self, name: str) -> int:
        if not re.fullmatch(r"\d{1,18}", self.fields.get(name, ""), re.ASCII):
            raise self.error(f"expected a whole number as {name}=, got {self.fields.get(name, 'none')[:40]}")
        return int(self.fields[name])

    def number(self, name: str, default: float) -> float:
        try:
            value = float(self.fields.get(name, default))
            if abs(value) < _LARGEST_NUMBER:
                return value
        except ValueError:
            pass
        raise self.error(f"expected a finite number as {name}=, got {self.fields[name][:40]}")

    def word(self) -> str:
        text = self.fields.get("W", _PAUSE)
        if text in _NOT_WORDS:
            return ""
        quoted = len(text) > 2 and text[0] == text[-1] == '"'  # PocketSphinx writes words like 'em as they are.
        data = (text[1:-1] if quoted else text).encode()
        return _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], data).decode(errors="replace")


def _read_records(path: Path) -> tuple[_Record, dict[int, _Record], list[_Record], bool]:
    """The last result says whether a node's word begins at its time, as PocketSphinx has it, and does not end there."""
    header = _Record(path, None, {})
    nodes: dict[int, _Record] = {}
    links = []
    words_follow_nodes = False
    for number, line in read_lines(path):
        if line.startswith("#"):
            words_follow_nodes |= "generated by PocketSphinx" in line
            continue
        record = _Record(path, number, dict(_fields(path, number, line)))
        if "J" in record.fields:
            links.append(record)
        elif "SUBLAT" in record.fields or {"I", "L"} <= record.fields.keys():
            raise record.error("sub-lattices are not supported")
        elif "I" not in record.fields and (nodes or links):
            raise record.error("expected a node or a link; a file can hold only one graph")
        elif "I" not in record.fields:
            header.fields.update(record.fields)
        elif nodes.setdefault(record.whole("I"), record) is not record:
            raise record.error(f"node {record.whole('I')} is defined twice")

    if not {"N", "L"} <= header.fields.keys():
        raise header.error("not an SLF word graph: it has no N= and L= line")
    for name, kind, found in (("N", "nodes", len(nodes)), ("L", "links", len(links))):
        if header.whole(name) != found or not found:
            raise header.error(f"the header promises {header.whole(name)} {kind}, but there are {found or 'none'}")
    return header, nodes, links, words_follow_nodes


def _fields(path: Path, number: int, line: str) -> Iterator[tuple[str, str]]:
    place = 0
    while place < len(line) and line[place] != "#":
        if not (match := _FIELD.match(line, place)):
            raise FileError(path, f"expected NAME=VALUE, got {line[place : place + 40]!r}", number)
        yield _SHORT_NAMES.get(match[1], match[1]), match[2]
        place = match.end()


def _sort_nodes(path: Path, header: _Record, nodes: dict[int, _Record], links: list[_Record]) -> dict[int, int]:
    """Number the nodes from the start to the end, so that links lead upwards."""
    before: dict[int, set[int]] = {node: set() for node in nodes}
    for link in links:
        if missing := {link.whole("S"), link.whole("E")}.difference(nodes):
            raise link.error(f"node {min(missing)} is not defined")
        before[link.whole("E")].add(link.whole("S"))
    try:
        order = list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError as error:
        _, cycle = error.args
        raise FileError(path, f"the links form a cycle through node {cycle[0]}") from None

    def only_node(name: str, by_links: set[int]) -> int:
        candidates = {header.whole(name)} & nodes.keys() if name in header.fields else by_links
        if len(candidates) != 1:
            raise header.error(f"expected one {name} node, but there are {len(candidates)}")
        return candidates.pop()

    sources = set().union(*before.values())
    targets = {node for node in nodes if before[node]}
    start = only_node("start", sources - targets)
    end = only_node("end", targets - sources)
    on_the_way = order[order.index(start) : order.index(end) + 1]
    if len(on_the_way) < 2:
        raise header.error(f"no path leads from node {start} to node {end}")
    return {node: number for number, node in enumerate(on_the_way)}


def _log_base(header: _Record) -> float:
    base = header.number("base", math.e)
    if base <= 1:
        raise header.error(f"base={base:g} is not supported: scores must be logarithms, to a base above 1")
    return math.log(base)


def _escape(word: str) -> str:
    def plain(letter: str) -> str:
        if letter.isspace() or not letter.isprintable():
            return "".join(f"\\{byte:03o}" for byte in letter.encode(errors="replace"))
        return "\\" + letter if letter in '\\"' else letter

    return "\\" * (word in _NOT_WORDS or word.startswith("'")) + "".join(map(plain, word))
