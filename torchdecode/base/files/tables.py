"""Records with named fields, as people save them: CSV and TSV with a header, and JSON Lines."""

import csv
import itertools
import json
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import MAX_LINE_LENGTH

JSON_START = re.compile(r'\{\s*("|$)')
MOST_TITLE_LINES = 20  # Above a table's header.
DEEPEST_JSON = 100  # Deeper nesting would overflow the parser's stack.

# What a column may be called, without case, spaces and signs.
_NAMES = {
    "path": "path file filename filepath audio audiofile audiopath audiofilename audiofilepath wav wavpath wavfilename",
    "id": "id key utt uttid utterance utteranceid",
    "text": "text transcript transcription sentence wrd",
    "start": "start starttime offset begin",
    "end": "end endtime",
    "duration": "duration",
    "channel": "channel",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()}
_DELIMITERS = "\t;,|"
_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"?|([\[{])|([\]}])', re.DOTALL)
_LATEST = 1e8  # Seconds.
_CLOCK = re.compile(r"(\d{1,4}):(\d\d):(\d\d(?:[.,]\d+)?)", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)
_STRICT: dict[str, Any] = {"strict": True, "skipinitialspace": True}
_BAD_QUOTE = "a quote is out of place, or never closed"

Row = tuple[int, dict[str, str]]  # Its line, and its cells by their meanings.


def read_table(
    path: Path, lines: Iterator[tuple[int, str]], wanted: Collection[str], needed: Iterable[Collection[str]]
) -> Iterator[Row] | None:
    """Return the rows, or None if there is no header that has, for each of `needed`, one of those meanings.

    lines: the file's, with the tabs at their ends.
    """
    for number, line in itertools.islice(lines, MOST_TITLE_LINES + 1):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            names = [cell.strip("\"' ") for cell in line.split(delimiter)]
            meanings = [_MEANINGS.get(re.sub(r"[\s_-]|\((s|sec|seconds)\)", "", name.lower())) for name in names]
            if all(set(choices) & set(meanings) for choices in needed):
                columns = _columns(path, number, names, [one if one in wanted else None for one in meanings])
                return _rows(path, lines, delimiter if len(names) > 1 else "\t", columns, len(names))
    return None


def parse_json_line(path: Path, line: str, number: int) -> dict[str, Any]:
    if line.count("[") + line.count("{") > DEEPEST_JSON:
        steps = (bool(opens) - bool(closes) for opens, closes in _BRACKETS.findall(line))
        if max(itertools.accumulate(steps)) > DEEPEST_JSON:
            raise FileError(path, f"its JSON is nested more than {DEEPEST_JSON} deep", number)
    try:
        record = json.loads(line)
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise FileError(path, "not a whole JSON object; there must be one on each line", number)
    return record


def split_row(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, **_STRICT))]
    except csv.Error:
        raise FileError(path, _BAD_QUOTE, number) from None


def is_comment(line: str) -> bool:
    return line.startswith(("# ", "#\t", "// ", "```")) or line == "#"


def parse_seconds(path: Path, line: int, value: object) -> float:
    text = str(value)
    if _GROUPED.fullmatch(text):
        raise FileError(path, f"the time {text!r} could be in thousands or thousandths; write it with a point", line)
    try:
        clock = _CLOCK.fullmatch(text)
        parts = clock.groups() if clock else [text]
        seconds = sum(float(part.replace(",", ".")) * 60**power for power, part in enumerate(reversed(parts)))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < _LATEST:
        raise FileError(path, f"{value!r:.80} is not a time in seconds, or as H:MM:SS", line)
    return float(seconds)


def _columns(path: Path, line: int, names: list[str], meanings: list[str | None]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for place, meaning in enumerate(meanings):
        if meaning and columns.setdefault(meaning, place) != place:
            both = f"{names[columns[meaning]]!r} and {names[place]!r}"
            raise FileError(path, f"both {both} could be the {meaning} column; rename one of them", line)
    return columns


def _rows(
    path: Path, lines: Iterator[tuple[int, str]], delimiter: str, columns: Mapping[str, int], width: int
) -> Iterator[Row]:
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007
            if line != "```":
                yield line + "\n"

    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    # Programs that write TSV seldom escape quotes, so there they only count around a whole cell.
    tabbed = ([_unquoted(cell) for cell in line.split("\t")] for line in texts())
    try:
        for cells in tabbed if delimiter == "\t" else csv.reader(texts(), "excel", delimiter=delimiter, **_STRICT):
            if any(cell.strip() for cell in cells[width:]):
                cause = f"{len(cells)} cells under {width} headers; put quotes around a cell that holds {delimiter!r}"
                raise FileError(path, cause, number)
            present = {name: cells[place].strip() for name, place in columns.items() if place < len(cells)}
            if row := {name: cell for name, cell in present.items() if cell}:
                yield number, row
    except csv.Error:
        raise FileError(path, _BAD_QUOTE, number) from None


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in cell[1:-1].replace('""', "")
    return cell[1:-1].replace('""', '"') if is_quoted else cell
