"""The errors of a comparison, as text to read."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from torchdecode.scoring.counts import Difference, Step, WordErrors

_WIDTH = 100  # Of an alignment's lines.
_CONFUSIONS = 10  # Of each kind.


def summary(result: WordErrors, *, characters: bool) -> str:
    rate, units = ("CER", "characters") if characters else ("WER", "words")
    total = f"{result.words} {units} of {result.recordings} recordings"
    return f"{rate} {result.wer:.2f}% ({result.errors} errors in {total}: {_kinds(result)})"


def details(result: WordErrors) -> Iterator[str]:
    """Yield the lines of each recording's alignment, worst first, and then those of the commonest confusions."""
    for name, own in result.by_recording().items():
        yield f"{name}: {own.wer:.2f}% ({_kinds(own)})"
        yield from _alignment(own.steps)
    confusions = result.confusions()
    kinds = {"substitutions": (True, True), "deletions": (True, False), "insertions": (False, True)}
    for kind, sides in kinds.items():
        if rows := [(words, count) for words, count in confusions if tuple(map(bool, words)) == sides]:
            yield f"Commonest {kind}:"
            yield from (f"{count:6}  {' -> '.join(filter(None, words))}" for words, count in rows[:_CONFUSIONS])
            yield ""


def speakers(result: WordErrors) -> Iterator[str]:
    rows = [
        (name, f"{own.wer:.2f}", own.words, own.substitutions, own.deletions, own.insertions)
        for name, own in result.by_speaker().items()
    ]
    width = max(map(cell_len, ["speaker", *(row[0] for row in rows)]))
    for name, *cells in [("speaker", "errors, %", "words", "substituted", "deleted", "inserted"), *rows]:
        yield _padded(str(name), width) + "".join(f"{cell:>13}" for cell in cells)
    yield ""


def comparison(difference: Difference) -> str:
    verdict = "better" if difference.high < 0 else "worse" if difference.low > 0 else "not surely better or worse"
    interval = f"95% interval {difference.low:+.2f} to {difference.high:+.2f}, by a bootstrap over {difference.drawn}"
    return f"The second is {verdict}: {difference.wer:+.2f} points ({interval})"


def _kinds(result: WordErrors) -> str:
    return f"{result.substitutions} substituted, {result.deletions} deleted, {result.insertions} inserted"


def _alignment(steps: Sequence[Step]) -> Iterator[str]:
    lines = heads = ["  REF ", "  HYP ", "      "]
    for said, heard, *_ in steps:
        width = max(cell_len(said), cell_len(heard))
        if lines != heads and len(lines[2]) + width >= _WIDTH:
            yield from _trimmed(lines)
            lines = heads
        mark = "" if said == heard else "S" if said and heard else "D" if said else "I"
        cells = said or "*" * width, heard or "*" * width, mark
        lines = [f"{line} {_padded(cell, width)}" for line, cell in zip(lines, cells, strict=True)]
    yield from _trimmed(lines)


def _trimmed(lines: list[str]) -> list[str]:
    return [*filter(None, map(str.rstrip, lines)), ""]


def _padded(text: str, width: int) -> str:
    return text + " " * (width - cell_len(text))
