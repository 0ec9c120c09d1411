"""Measure N-best lists, confidences, word graphs, the two-pass search and built LMs, beside the papers' figures.

    python scripts/bench_alternatives.py FOLDER [--lm-text FILE] [--model NAME] [--only PART...] [--out FOLDER]

FOLDER holds audio files and a `text` file of `ID word word ...` lines. PocketSphinx is the peer for the default model,
and IRSTLM, if it is installed, for the LM. Their output goes to --out. Keep the machine otherwise idle.

The papers are Steinbiss, "Sentence-Hypotheses Generation in a Continuous-Speech Recognition System" (917 words, one
speaker at a time), and Li, Héon and O'Shaughnessy, "New Developments in the INRS Continuous Speech Recognition System"
(5,000 words of the Wall Street Journal).
"""

import argparse
import gzip
import math
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from bench_corpus import Bench, table
from sphinx_peer import Heard, Lattice, run_pocketsphinx
from torch import Tensor

from torchdecode import LanguageModel, Transcript, WordGraph
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.defaults import DEFAULT
from torchdecode.search.choice import search_names
from torchdecode.search.core.result import Request
from torchdecode.search.options import BeamOptions
from torchdecode.search.top_n.reference import top_sentences

PAPER_FOUND = (61.1, 69.9, 72.0, 73.4, 74.1, 75.0, 76.1, 77.0, 77.6, 78.1)  # Table 1b, with a bigram.
PAPER_WER = (9.1, 7.1, 6.5, 6.1, 5.9, 5.7, 5.4, 5.2, 5.1, 4.9)  # Table 2.
PAPER_COST = {1: 95.7, 2: 95.3, 4: 102.5, 8: 126.4, 10: "-"}  # Table 3.
PAPER_CUTOFFS = {(0,): (100, 100, 93.3, 0.96, 10.76), (0, 1, 4): (50, 8, 95.2, 0.96, 10.83)}  # Tables 1 and 2.
DEVICES_OFF: dict[str, dict[str, Any]] = {
    "nothing": {},
    "moving boundaries": {"boundary_frames": 0},
    "branch ordering": {"branch_ordering": False},
    "word envelope": {"word_envelope": math.inf},
    "phone envelope": {"phone_envelope": math.inf},
    "blocks": {"block_frames": math.inf},
    "merging": {"merging": False},
}
SAME_SCORE = 0.05  # Rounding stays below it.
PARTS = ("lists", "rivals", "methods", "confidences", "graphs", "two_pass", "devices", "language_models")


def area_under_roc(right: Sequence[bool], confidences: Sequence[float]) -> str:
    """The chance that a right word ranks above a wrong one, with ties counting half."""
    good, bad = (np.sort(np.compress(mask, confidences)) for mask in (right, np.logical_not(right)))
    return f"{(bad.searchsorted(good, 'left') + bad.searchsorted(good, 'right')).mean() / 2 / len(bad):.3f}"


class Alternatives(Bench):
    def density(self, graphs: Iterable[WordGraph]) -> float:
        return sum(len(graph.arcs) for graph in graphs) / self.words

    def said(self, step: int) -> list[str]:
        return [word for one in self.recordings[::step] for word in one.said.split()]

    def oracles(self, graphs: Iterable[WordGraph]) -> list[list[str]]:
        return [[graph.oracle(one.said)[0].text] for one, graph in zip(self.recordings, graphs, strict=True)]

    def word_search_error(self, step: int = 1, **settings: Any) -> float:
        """Return the share of the words that the first pass's graph does not have in their place."""
        searchers: Any = self.decoder(search="two-pass", **settings).search
        graphs = (
            searchers.first_pass(ScoreBatch.checked(one.scores, None), Request(1))[0].graph for one in self.recordings
        )
        edits = [one.edits(text) for one, (text,) in zip(self.recordings, self.oracles(graphs), strict=True)][::step]
        return 100 * sum(edit["sub"] + edit["del"] for edit in edits) / sum(edit["ref_len"] for edit in edits)

    @cached_property
    def results(self) -> list[Transcript]:
        return self.decode(nbest=10)

    @cached_property
    def peer(self) -> list[Heard]:
        files = [one.file for one in self.recordings] if self.arguments.model == DEFAULT else []
        return list(run_pocketsphinx(files, self.arguments.out / "pocketsphinx").values())

    def lists(self) -> None:
        rows = []
        results = self.decode(nbest=10, search="top-n")
        for count, paper in enumerate(zip(PAPER_FOUND, PAPER_WER, strict=True), 1):
            heard = [[one.text.lower() for one in result.nbest[:count]] for result in results]
            found = 100 * statistics.fmean(one.said in texts for one, texts in zip(self.recordings, heard, strict=True))
            rows.append((count, found, paper[0], self.wer(heard), paper[1]))
        table("Top-N lists", ("N", "sentences found %", "paper", "oracle WER", "paper"), rows)

        # Decoders take turns, so that a drift in the machine's speed hits them alike.
        entries = [("beam", 1), ("beam", 10), *(("top-n", count) for count in PAPER_COST)]
        decoders = [self.decoder(search=search) for search, _ in entries]
        seconds = np.zeros(len(entries))
        for one in self.recordings * self.arguments.repeats:
            for turn in np.random.default_rng(one.scores.shape[1]).permutation(len(entries)).tolist():
                seconds[turn] += decoders[turn].decode(one.scores, nbest=entries[turn][1])[0].stats.search_seconds
        costs = (
            (search, count, share, PAPER_COST[count] if search == "top-n" else "-")
            for (search, count), share in zip(entries, (100 * seconds / seconds[0]).tolist(), strict=True)
        )
        table("Search time", ("", "N", "% of the beam search's one-best", "paper"), costs)

    def rivals(self) -> None:
        """Compare the scores of the nine runners-up with those of their best alignments, from the exact search."""
        exact = self.decode(nbest=200, search="top-n", exact=True)
        rows = []
        for name, results in (("beam", self.results), ("top-n", self.decode(nbest=10, search="top-n"))):
            errors = []
            shared = []
            for result, truth in zip(results, exact, strict=True):
                scores = {one.text: one.score for one in truth.nbest}
                errors += [one.score - scores[one.text] for one in result.nbest[1:] if one.text in scores]
                shared += [one.text in {own.text for own in result.nbest} for one in truth.nbest[:10]]
            wrong = [error for error in errors if abs(error) > SAME_SCORE] or [0.0]
            share_wrong = 100 * statistics.fmean(abs(error) > SAME_SCORE for error in errors)
            sizes = statistics.median(map(abs, wrong)), min(wrong), max(wrong)
            rows.append((name, 100 * statistics.fmean(shared), share_wrong, *sizes))
        table("Rivals", ("", "% of the exact ten best", "% with another score", "median error", "least", "most"), rows)

    def methods(self) -> None:
        """Lists in the search are plain Python, so all three run on the reference engine and on short recordings."""
        decoder = self.decoder(engine="reference")
        shortest = sorted(self.recordings, key=lambda one: one.scores.shape[1])

        def carried(scores: Tensor, exact: bool) -> list[tuple[str, float]]:
            assert isinstance(decoder.options, BeamOptions)
            return top_sentences(decoder.space, decoder.options, scores[0].numpy(), 10, exact=exact)

        methods: dict[str, Callable[[Tensor], list[tuple[str, float]]]] = {
            "exact lists": partial(carried, exact=True),
            "lists at word boundaries": partial(carried, exact=False),
            "word graph": lambda scores: [(one.text, one.score) for one in decoder.decode(scores, nbest=10)[0].nbest],
        }
        rows = []
        chosen = shortest[:10]
        exact = None
        for name, method in methods.items():
            started = time.process_time()
            lists = [{text for text, _ in method(one.scores)} for one in chosen]
            seconds = time.process_time() - started
            exact = exact or lists
            shared = sum(map(len, map(set.intersection, lists, exact))) / sum(map(len, exact))
            errors = sum(min(one.edits(text)["total"] for text in own) for one, own in zip(chosen, lists, strict=True))
            rows.append((name, 100 * shared, errors, seconds))
        table("10-best of the ten shortest recordings", ("", "% of the exact list", "oracle errors", "CPU s"), rows)

    def confidences(self) -> None:
        ours = [([word.word for word in one.words], [word.confidence for word in one.words]) for one in self.results]
        sides = {"torchdecode": ours} | ({"PocketSphinx": [one[:2] for one in self.peer]} if self.peer else {})

        def judged(name: str, step: int) -> tuple[list[bool], list[float]]:
            pairs = list(zip(self.recordings, sides[name], strict=True))[::step]
            return [mark for one, own in pairs for mark in one.right(own[0])], [c for _, own in pairs for c in own[1]]

        areas = ((name, *(area_under_roc(*judged(name, step)) for step in (1, 2))) for name in sides)
        table("Confidence: area under the ROC curve", ("", "all", "odd lines"), areas)
        right, sure = map(np.array, judged("torchdecode", 2))
        bins = [(low <= sure) & (sure < high) for low, high in pairwise((0, 0.4, 0.6, 0.75, 0.85, 0.95, 1))]
        rows = ((own.sum(), float(sure[own].mean()), float(right[own].mean())) for own in bins if own.any())
        table("Calibration, on the odd lines", ("words", "mean confidence", "share right"), rows)

    def graphs(self) -> None:
        lattices = [Lattice(one.lattice) for one in self.peer]
        beam = self.decoder().options.graph_beam
        wide = {"beam": 130, "word_beam": 100, "graph_beam": 84, "max_hypotheses": 4000}
        sets = {
            f"pruned to {beam * share:g}": [r.graph.prune(beam * share) for r in self.results]
            for share in (1 / 4, 1 / 2)
        }
        sets["default"] = [result.graph for result in self.results]
        if lattices:
            sets["wide search"] = [result.graph for result in self.decode(**wide)]
        rows = []
        for name, graphs in sets.items():
            rows.append([name, density := self.density(graphs), self.wer(self.oracles(graphs))])
            if lattices:
                low, high = -700.0, 0.0  # Find the smallest of their lattices that are no smaller than our graphs.
                while high - low > 0.02:
                    enough = self.density(one.pruned((low + high) / 2) for one in lattices) >= density
                    low, high = ((low + high) / 2, high) if enough else (low, (low + high) / 2)
                theirs = [one.pruned(low) for one in lattices]
                rows[-1] += [self.density(theirs), self.wer(self.oracles(theirs))]
        if lattices:
            whole = [one.graph for one in lattices]
            rows.append(["unpruned", "-", "-", self.density(whole), self.wer(self.oracles(whole))])
        header = ("", "arcs per word", "oracle WER", "PocketSphinx's arcs", "oracle WER")
        table("Word graphs", header[: len(rows[0])], rows)

    def two_pass(self) -> None:
        runs = {search: self.decode(search=search) for search in search_names() if search != "greedy"}
        rows = ((name, *self.wers(own), sum(one.stats.search_seconds for one in own)) for name, own in runs.items())
        table("Searches", ("", "WER", "odd lines", "search s"), rows)
        known = self.decoder().space.lm.word_ids
        missed = (
            (name, self.word_search_error(step), 100 * statistics.fmean(word not in known for word in self.said(step)))
            for name, step in (("all", 1), ("odd lines", 2))
        )
        table("Word search error; the paper has 0.75%, with no unknown words", ("", "%", "% not in the LM"), missed)
        self.effort_by_length(search="two-pass")

    def devices(self) -> None:
        """Without merging the effort is exponential, so the graphs are small."""
        rows = []
        frames = round(2 / self.model.frame_seconds)
        beam = self.decoder().options.graph_beam
        for name, settings in DEVICES_OFF.items():
            decoder = self.decoder(search="two-pass", graph_beam=beam, **settings)
            results = [decoder.decode(one.scores[:, :frames])[0] for one in self.recordings[:20]]
            rows.append((name, sum(one.stats.paths_extended for one in results), sum(one.score for one in results)))
        changes = ((name, paths, score - rows[0][2]) for name, paths, score in rows)
        table(
            "The second pass on the first 2 s of 20 recordings", ("switched off", "paths", "change in score"), changes
        )

    def language_models(self) -> None:
        if not (text := self.arguments.lm_text):
            return
        rows = []
        full = None
        said = [one.said for one in self.recordings]
        for cutoffs, paper in PAPER_CUTOFFS.items():
            path = self.arguments.out / f"cutoffs-{cutoffs[-1]}.arpa"
            flag = ",".join(map(str, cutoffs))
            seconds = timed(sys.executable, "-m", "torchdecode", "lm", "build", text, "-o", path, "--cutoffs", flag)
            lm = LanguageModel.load(path)
            sizes = np.array(lm.ngram.counts[1:])
            full = sizes if full is None else full
            counts = (f"{size} ({100 * size / whole:.0f}%)" for size, whole in zip(sizes, full, strict=True))
            wers = (self.wers(self.decode(lm=lm, search=search))[0] for search in ("beam", "two-pass"))
            measured = lm.perplexity(said).perplexity, self.word_search_error(lm=lm), *wers
            rows += [(flag, seconds, *counts, path.stat().st_size / 1e6, *measured)]
            rows += [("paper", "-", f"{paper[0]}%", f"{paper[1]}%", "-", *paper[2:4], "-", paper[4])]
        if shutil.which("irstlm"):
            seconds, path = run_irstlm(text, self.arguments.out)
            rows.append(("IRSTLM", seconds, *"---", LanguageModel.load(path).perplexity(said).perplexity, *"---"))
        header = (
            "cutoffs",
            "build s",
            "bigrams",
            "trigrams",
            "MB",
            "perplexity",
            "word search error",
            "WER",
            "two-pass",
        )
        table("Built trigrams", header, rows)


def timed(*command: str | Path) -> float:
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def run_irstlm(text: Path, out: Path) -> tuple[float, Path]:
    """Build its improved Kneser-Ney trigram, with no n-grams pruned."""
    marked = out / "marked.txt"
    model = out / "irstlm.arpa"
    with (gzip.open if text.suffix == ".gz" else open)(text, "rt", encoding="utf-8") as lines:
        marked.write_text("".join(f"<s> {line.strip()} </s>\n" for line in lines if line.strip()), encoding="utf-8")
    return timed("irstlm", "tlm", f"-tr={marked}", "-n=3", "-lm=ikn", "-ps=no", f"-o={model}"), model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("--lm-text", type=Path, help="sentences to build trigrams from")
    parser.add_argument("--model", default=DEFAULT)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=2, help="rounds to time the lists in")
    parser.add_argument("--out", type=Path, default=Path("bench-alternatives"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", ".*pronounced by a guess")
    bench = Alternatives(arguments)
    print(f"{arguments.folder.name}: {len(bench.recordings)} recordings, {bench.words} words")
    for part in arguments.only:
        getattr(bench, part)()


if __name__ == "__main__":
    main()
