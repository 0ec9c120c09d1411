"""Measure how well the syllabic search counts syllables, beside always giving the commonest counts.

    python scripts/bench_syllables.py WORDS SENTENCES...

Each folder holds audio files and a `text` file of `ID word word ...` lines. WORDS has one word in each recording. Those
are mostly short, so equally many words of one to five syllables are also cut out of SENTENCES, by alignment. Where
espeak-ng is installed, it says the same words alone.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from bench_corpus import table

from torchdecode import Aligner, IsolatedRecognizer, TorchdecodeWarning
from torchdecode.audio.read import load_audio
from torchdecode.audio.samples import Samples
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.language.lexicon.entries import Lexicon
from torchdecode.language.lexicon.pronouncer import load_pronouncer
from torchdecode.language.lexicon.syllables import Syllabifier
from torchdecode.results.files.transcripts import read_texts
from torchdecode.search.isolated.cutting import cut_words

RATE = 16000
COUNTS = range(1, 6)
SILENCE = np.zeros(RATE // 4, np.float32)  # Around a word that was cut out.


class Example(NamedTuple):
    word: str
    syllables: int
    samples: Samples


class Counting:
    def __init__(self) -> None:
        self.recognizer = IsolatedRecognizer.load()
        topology = self.recognizer._model.units
        self.lexicon = load_pronouncer(topology, locate(DEFAULT, "lexicon")).lexicon or Lexicon.of([])
        self.syllabifier = Syllabifier(topology.unit_names, (entry.phones for entry in self.lexicon))

    def example(self, word: str, samples: Samples) -> Example | None:
        """Return nothing for a word that the lexicon lacks, or can say with several counts."""
        counts = {len(self.syllabifier.split(entry.phones)) for entry in self.lexicon.look_up(word)}
        return Example(word.lower(), counts.pop(), samples) if len(counts) == 1 else None

    def estimate(self, samples: Samples) -> list[int]:
        """Return the counts that the search would try, best first."""
        lister: Any = self.recognizer._lister
        words = cut_words(self.recognizer._model, samples, self.recognizer._usual_cepstra)
        return lister.counter.likely_counts(max((word.samples for word in words), key=len)) if words else []

    def row(self, name: str, examples: Sequence[Example]) -> list[object]:
        estimates = [self.estimate(example.samples) for example in examples]
        commonest = [count for count, _ in Counter(example.syllables for example in examples).most_common()]
        row: list[object] = [name, len(examples)]
        for top in (1, 2, 3):
            found = (example.syllables in own[:top] for example, own in zip(examples, estimates, strict=True))
            constant = (example.syllables in commonest[:top] for example in examples)
            row += [100 * fmean(found), 100 * fmean(constant)]
        return row


def recordings(folder: Path) -> Iterator[tuple[str, Samples]]:
    texts = read_texts(folder / "text")
    return ((texts[file.stem], load_audio(file, None, RATE)) for file in find_audio(folder) if file.stem in texts)


def cut_out(folders: Sequence[Path], counting: Counting) -> list[Example]:
    """Return different words, as many of each count as there are of the rarest."""
    aligner = Aligner.load()
    by_count: dict[int, dict[str, Example]] = {count: {} for count in COUNTS}
    for text, samples in (recording for folder in folders for recording in recordings(folder)):
        for word in aligner.align(samples, text, sample_rate=RATE).words:
            own = samples[round(word.start * RATE) : round(word.end * RATE)]
            example = counting.example(word.word, np.concatenate([SILENCE, own, SILENCE]))
            if example and example.syllables in COUNTS:
                by_count[example.syllables].setdefault(example.word, example)
    each = min(map(len, by_count.values()))
    random = np.random.default_rng(0)
    return [own[word] for own in by_count.values() for word in random.choice(sorted(own), each, replace=False).tolist()]


def synthesised(example: Example) -> Example:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "word.wav"
        subprocess.run(["espeak-ng", "-v", "en-us", "-w", path], input=example.word, text=True, check=True)
        return example._replace(samples=np.concatenate([SILENCE, load_audio(path, None, RATE), SILENCE]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", metavar="WORDS", type=Path)
    parser.add_argument("sentences", metavar="SENTENCES", type=Path, nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorchdecodeWarning)

    counting = Counting()
    alone = (counting.example(word, samples) for word, samples in recordings(arguments.words))
    cut = cut_out(arguments.sentences, counting)
    rows = [counting.row(arguments.words.name, list(filter(None, alone))), counting.row("cut from sentences", cut)]
    if shutil.which("espeak-ng"):
        rows.append(counting.row("said alone by espeak-ng", list(map(synthesised, cut))))
    header = ("", "words", "first", "baseline", "first two", "baseline", "all kept", "baseline of three")
    table("The true count is among the estimates, %", header, rows)


if __name__ == "__main__":
    main()
