"""Compare the searches on continuous speech and on isolated words, beside the papers' figures.

    python scripts/bench_searches.py FOLDER WORDS [--model NAME] [--only PART...] [--plot docs/searches.png]

Both folders hold audio files and a `text` file of `ID word word ...` lines; those of WORDS have one word each. Keep the
machine otherwise idle.

The papers are Wu and Zheng, "Reducing Time-Synchronous Beam Search Effort Using Stage Based Look-Ahead and Language
Model Rank Based Pruning" (their test set II), and Gupta, Lennig and Mermelstein, "Fast search strategy in a large
vocabulary word recognizer" (their first speaker).
"""

import argparse
import functools
import itertools
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from bench_corpus import Bench, table
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from sphinx_peer import time_pocketsphinx

from torchdecode import IsolatedRecognizer, Recognizer, Transcript
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.language.lexicon.entries import Lexicon
from torchdecode.language.lexicon.pronouncer import load_pronouncer
from torchdecode.language.lexicon.syllables import Syllabifier
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.isolated.cutting import cut_words

Settings = Mapping[str, Any]

SEARCHES: dict[str, list[Settings]] = {  # The default comes first.
    "beam": [{}, {"max_hypotheses": 150}, {"max_hypotheses": 300}, {"max_hypotheses": 2000, "beam": 100}],
    "envelope": [{}, {"envelope_width": 10}, {"envelope_width": 20}],
    "two-pass": [{}, {"graph_beam": 45}],
    "top-n": [{}],
}
# Each was set on the even-numbered lines: to the default's effort, or else to its WER.
_WITHOUT = {"acoustic_look_ahead": False}
_WIDE = _WITHOUT | {"max_hypotheses": 3000, "beam": 100}
_STAGES = {"dividing_state": 1, "state_beam": 25, "state_path_beam": 95}
LOOK_AHEADS: dict[str, tuple[Settings, str]] = {
    "none": (
        _WITHOUT | {"lm_look_ahead": "none", "max_hypotheses": 280, "beam": 200, "word_beam": 200},
        "900 4.2 32.1",
    ),
    "unigram": (_WITHOUT | {"lm_look_ahead": "unigram", "max_hypotheses": 280}, "-"),
    "LM": (_WITHOUT | {"max_hypotheses": 280}, "-"),
    "LM, wide": (_WIDE, "823 3.8 23.1"),
    "  + phoneme": (_WIDE | {"phoneme_beam": 30}, "-"),
    "  + HMM state, M=1": (_WIDE | _STAGES, "805 3.4 23.3"),
    "  + HMM state + rank": (_WIDE | _STAGES | {"rank_step": 12}, "785 3.3 23.4"),
    "LM + acoustic (default)": ({}, "-"),
    "  + rank": ({"rank_step": 10}, "-"),
}
PAPER_COUNTS = [[382, 15, 0, 0, 0], [6, 167, 6, 0, 0], [2, 53, 50, 2, 0], [0, 2, 16, 11, 0]]  # Table V.
PAPER_ROUGH = {"arithmetic": (50, 7.6), "geometric": (66, 4.0), "minimum": (68, 4.1), "ratio": (72, 2.8)}  # Table VII.
PAPER_LISTS = {5: (41, 7.4), 15: (52, 3.9), 30: (65, 1.3), 60: ("-", "-"), 100: ("-", "-")}  # Table VIII.
PARTS = ("searches", "look_ahead", "isolated", "short_lists")


def search_seconds(results: list[Transcript]) -> float:
    return sum(one.stats.search_seconds for one in results)


class Continuous(Bench):
    def race(self, settings: list[Settings]) -> list[list[Transcript]]:
        """Decoders take turns, so that a drift in the machine's speed hits them alike."""
        decoders = [self.decoder(**one) for one in settings]
        rows = [[decoder.decode(one.scores)[0] for decoder in decoders] for one in self.recordings]
        return list(map(list, zip(*rows, strict=True)))

    def searches(self) -> None:
        """Time all the way from a file to words. The recognizers take turns, as in `race`."""
        entries = [{"search": name, **one} for name, own in SEARCHES.items() for one in own]
        recognizers = [Recognizer.load(self.arguments.model, **entry) for entry in entries]
        results: list[list[Transcript]] = [[] for _ in entries]
        seconds = [0.0] * len(entries)
        for recognizer in recognizers:
            recognizer.transcribe(self.recordings[-1].file)  # Loads the kernels.
        for recording, (number, recognizer) in itertools.product(self.recordings, enumerate(recognizers)):
            started = time.process_time()
            results[number] += recognizer.transcribe(recording.file)
            seconds[number] += time.process_time() - started

        rows = []
        points: dict[str, list[tuple[float, float]]] = {}
        for entry, own, total in zip(entries, results, seconds, strict=True):
            wer, held_out_wer = self.wers(own)
            rows.append((" ".join(map(str, entry.values())), wer, held_out_wer, search_seconds(own), total))
            points.setdefault(entry["search"], []).append((total, held_out_wer))
        table("Searches", ("", "WER", "odd lines", "search s", "from audio"), rows)
        self.effort_by_length(search="envelope")
        plot(points, self.arguments.plot)

    def look_ahead(self) -> None:
        rows = []
        runs = self.race([settings for settings, _ in LOOK_AHEADS.values()])
        for (name, (_, paper)), results in zip(LOOK_AHEADS.items(), runs, strict=True):
            kinds = ("states", "nodes", "histories")
            frames = [one.stats.frames for one in results]
            efforts = (
                round(fmean([getattr(one.stats, f"{kind}_per_frame") for one in results], frames)) for kind in kinds
            )
            rows.append((name, *efforts, *self.wers(results), search_seconds(results), paper))
        header = ("", "states", "nodes", "trees", "WER", "odd lines", "search s", "paper's nodes, trees, WER")
        table("Look-ahead (table 1)", header, rows)


def plot(points: Mapping[str, list[tuple[float, float]]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, own in points.items():
        (line,) = axes.plot(*zip(*sorted(own), strict=True), "o-", markersize=4, label=name)
        axes.plot(*own[0], "*", markersize=13, color=line.get_color())
    axes.set(
        xlabel="CPU seconds, from audio to words (stars are the defaults)",
        ylabel="word error rate of the odd lines, %",
        xscale="log",
    )
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), major_formatter="{x:g}", minor_formatter="")
    axes.grid(alpha=0.3, which="both")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


class Isolated:
    def __init__(self, folder: Path, model: str) -> None:
        torch.set_num_threads(1)
        texts = read_texts(folder / "text")
        self.load = functools.partial(IsolatedRecognizer.load, model)
        self.recognizer = self.load()
        files = {file.stem: file for file in find_audio(folder)}
        topology = self.recognizer._model.units
        self.files = [files[name] for name in texts]
        self.said = [text.lower() for text in texts.values()]
        self.samples = [load_audio(file, None, 16000) for file in self.files]
        self.lexicon = load_pronouncer(topology, locate(DEFAULT, "lexicon")).lexicon or Lexicon.of([])
        self.syllabifier = Syllabifier(topology.unit_names, (entry.phones for entry in self.lexicon))

    def sounds(self, word: str) -> set[tuple[int, ...]]:
        return {entry.phones for entry in self.lexicon.look_up(word)}

    def right(self, heard: list[str], step: int = 1) -> float:
        pairs = list(zip(self.said, heard, strict=True))[::step]
        return 100 * fmean(bool(self.sounds(said) & self.sounds(word)) for said, word in pairs)

    def searches(self) -> None:
        settings: dict[str, Settings] = {name: {"search": name} for name in ("syllabic", "exhaustive", "beam")}
        recognizers = {name: self.load(**own) for name, own in (settings | {"with an LM": {"lm": DEFAULT}}).items()}
        results: dict[str, list[Transcript]] = {name: [] for name in recognizers}
        seconds = dict.fromkeys(recognizers, 0.0)
        for recognizer in recognizers.values():
            recognizer.transcribe(self.samples[0][::-1].copy(), sample_rate=16000)
        for first in range(0, len(self.samples), 20):
            for name, recognizer in recognizers.items():
                started = time.process_time()
                results[name] += recognizer.transcribe(self.samples[first : first + 20], sample_rate=16000)
                seconds[name] += time.process_time() - started
        rows: list[Any] = []
        for name, own in results.items():
            heard = [one.text for one in own]
            ratio = search_seconds(results["exhaustive"]) / search_seconds(own)
            times = (1000 * value / len(own) for value in (search_seconds(own), seconds[name]))
            rows.append(
                (name, self.right(heard), self.right(heard, 2), *times, ratio, seconds["exhaustive"] / seconds[name])
            )
        heard, peer_seconds = time_pocketsphinx(self.files)
        rows.append(
            ("PocketSphinx", self.right(heard), self.right(heard, 2), "-", 1000 * peer_seconds / len(heard), "-", "-")
        )
        header = ("", "right %", "odd lines", "search ms", "whole ms", "search, times as fast", "whole")
        table("Isolated words; homophones count as right", header, rows)

    def paper_tables(self) -> None:
        lister: Any = self.recognizer._lister
        words = [
            max(
                cut_words(self.recognizer._model, samples, self.recognizer._usual_cepstra),
                key=lambda word: len(word.samples),
            )
            for samples in self.samples
        ]
        scores = [lister.exact.with_silence(word.scores) for word in words]
        counts = [lister.counter.likely_counts(word.samples) for word in words]
        truths = [{len(self.syllabifier.split(phones)) for phones in self.sounds(word)} or {0} for word in self.said]
        confusions = Counter(
            (own[0] if own[0] in true else min(true), own[0]) for true, own in zip(truths, counts, strict=True)
        )
        rows = (
            (true, *(confusions[true, n] for n in range(1, 6)), paper) for true, paper in enumerate(PAPER_COUNTS, 1)
        )
        table("Syllable counts (table V)", ("true", *range(1, 6), "paper"), rows)
        print(f"{fmean(map(len, counts)):.1f} counts are kept, and the paper keeps 2.3. See also bench_syllables.py")

        vocabulary = self.recognizer._vocabulary
        owners = np.repeat(np.arange(len(vocabulary)), np.diff(vocabulary.first_word))
        targets = [owners[np.array(vocabulary.words) == word] for word in self.said]

        def measure(exact: bool, **settings: Any) -> tuple[float, ...]:
            """Return the share right, the mean rank where listed, the shares missed, and the ms for each word."""
            own: Any = self.load(**settings)._lister
            ranks: list[int] = []
            started = time.process_time()
            for padded, kept, target in zip(scores, counts, targets, strict=True):
                listed, rough = (
                    np.concatenate(part) for part in list(zip(*own.short_lists(padded, kept), strict=True))[:2]
                )
                ranked = listed[
                    (-(own.exact.score(own.exact.rows(listed), padded) if exact else rough)).argsort(kind="stable")
                ]
                ranks += (np.flatnonzero(np.isin(ranked, target))[:1] + 1).tolist() or [0]
            milliseconds = 1000 * (time.process_time() - started) / len(scores)
            right = 100 * fmean(rank == 1 for rank in ranks)
            missed, missed_in_odd_lines = (100 * fmean(not rank for rank in ranks[::step]) for step in (1, 2))
            return right, fmean(filter(None, ranks)), missed, missed_in_odd_lines, milliseconds

        by_score = [(kind, *measure(False, rough_score=kind)[:3], *paper) for kind, paper in PAPER_ROUGH.items()]
        header = ("", "right %", "mean rank", "missed %", "paper's right", "rank")
        table("Rough scores (table VII)", header, [*by_score, ("exact", *measure(True)[:3], 75, 2.3)])
        by_length = (
            (length, *np.take(measure(True, short_list=length), [0, 2, 3, 4]), *paper)
            for length, paper in PAPER_LISTS.items()
        )
        table(
            "Short lists (table VIII)",
            ("N", "right %", "missed %", "odd lines", "ms", "paper's s", "missed %"),
            by_length,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("words", metavar="WORDS", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--plot", type=Path, default=Path("searches.png"))
    parser.add_argument("--model", default=DEFAULT)
    arguments = parser.parse_args()
    if parts := [part for part in arguments.only if part in ("searches", "look_ahead")]:
        continuous = Continuous(arguments)
        for part in parts:
            getattr(continuous, part)()
    if "isolated" in arguments.only:
        Isolated(arguments.words, arguments.model).searches()
    if "short_lists" in arguments.only:
        Isolated(arguments.words, arguments.model).paper_tables()


if __name__ == "__main__":
    main()
