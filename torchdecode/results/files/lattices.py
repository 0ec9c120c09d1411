"""Word graph files: SLF both ways, and Graphviz and OpenFst text to write."""

from pathlib import Path

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import FileError, file_errors
from torchdecode.base.storage.atomic import replacing
from torchdecode.results.files.slf import format_slf, read_slf
from torchdecode.results.lattice.arcs import LatticeArc
from torchdecode.results.lattice.word_graph import WordGraph

_EPSILON = "<eps>"


def read_graph(source: PathLike) -> WordGraph:
    """Read an HTK SLF file, plain or gzipped: ours, HTK's or PocketSphinx's."""
    return read_slf(Path(source))


def write_graph(graph: WordGraph, destination: PathLike) -> None:
    """Write SLF (.slf or .lat), Graphviz (.dot or .gv), or OpenFst text (.fst.txt, with its symbols in .syms)."""
    path = Path(destination)
    if path.name.lower().endswith((".slf", ".lat")):
        _write(path, format_slf(graph))
    elif path.name.lower().endswith((".dot", ".gv")):
        _write(path, _format_dot(graph))
    elif path.name.lower().endswith(".fst.txt"):
        symbols = [_symbol(word) for word in graph.words]
        table = (f"{symbol}\t{number}" for number, symbol in enumerate([_EPSILON, *symbols]))
        _write(path.with_name(path.name[: -len(".fst.txt")] + ".syms"), "\n".join(table))
        _write(path, _format_fst(graph, [*symbols, _EPSILON]))
    else:
        raise FileError(path, "the name must end in .slf, .lat, .dot, .gv or .fst.txt")


def _write(path: Path, text: str) -> None:
    with file_errors(path), replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8", newline="\n")


def _format_dot(graph: WordGraph) -> str:
    words = [word.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for word in (*graph.words, "")]
    lines = ["digraph {", "  rankdir=LR", "  node [shape=plain]"]
    lines += (f'  {node} [label="{time:.2f}"]' for node, time in enumerate(graph.times.tolist()))
    for arc, posterior in zip(map(LatticeArc._make, graph.arcs.tolist()), graph.posteriors().tolist(), strict=True):
        style = f'label="{words[arc.word]} {posterior:.2f}" penwidth={0.5 + 2 * posterior:.2f}'
        lines.append(f"  {arc.source} -> {arc.target} [{style}]")
    return "\n".join([*lines, "}"])


def _format_fst(graph: WordGraph, symbols: list[str]) -> str:
    """Weights are costs, and each word is both the input and the output."""
    lines = []
    for arc, score in zip(map(LatticeArc._make, graph.arcs.tolist()), graph.scores().tolist(), strict=True):
        symbol = symbols[arc.word]
        lines.append(f"{arc.source}\t{arc.target}\t{symbol}\t{symbol}\t{-score:.6f}")
    final_state = str(len(graph.times) - 1)
    return "\n".join([*lines, final_state])


def _symbol(word: str) -> str:
    """OpenFst has no escapes, so these are ours, as in a URL."""
    escaped = "".join(f"%{ord(letter):02X}" if letter in "% \t\r\n" else letter for letter in word)
    return "%3Ceps>" if word == _EPSILON else escaped
