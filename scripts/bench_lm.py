"""Time the first and the second use of a large n-gram in a CTC decoder, beside KenLM's loading of the same file.

    python scripts/bench_lm.py FILE.arpa
    python scripts/bench_lm.py --synthetic 150e6 FILE.arpa      # Writes it first: about 40 bytes for each n-gram.

Every figure comes from a fresh process, whose cache holds the compiled kernels and nothing else at first. Memory for
each n-gram is the peak, less that of the same program with a tiny LM. Keep the machine otherwise idle.
"""

import argparse
import os
import string
import sys
import tempfile
from pathlib import Path

import numpy as np
from bench_corpus import table
from bench_hmm import Cost, measure

from torchdecode import LanguageModel
from torchdecode.language.lm.assembly import Assembler
from torchdecode.language.lm.ngram import MARKERS

VOCABULARY = 200_000
SHARES = (0.26, 0.32, 0.42)  # Of bigrams, trigrams and 4-grams, as in LibriSpeech's model.
DECODE = f"""
import sys, numpy, torchdecode
decoder = torchdecode.Decoder.ctc({["-", "|", "'", *string.ascii_lowercase]}, lm=sys.argv[1])
decoder.decode(9 * numpy.eye(29)[None])[0].words
"""


def write_synthetic(path: Path, count: int) -> None:
    """Histories and words are drawn so that a few of each are very common."""
    random = np.random.default_rng(0)
    lengths = random.integers(3, 12, 2 * VOCABULARY)
    drawn = ("".join(map(chr, random.integers(ord("a"), ord("z") + 1, length))) for length in lengths)
    words = [*MARKERS, *dict.fromkeys(drawn)][: min(VOCABULARY, count // 10)]

    def skewed(limit: int, size: int) -> np.ndarray:
        return (limit * random.random(size) ** 3).astype(np.int64)

    assembler = Assembler()
    keys = np.arange(len(words))
    for share in (*SHARES, 0):
        scores, backoffs = -random.random((2, len(keys)), np.float32) * np.array([[12], [2]], np.float32)
        assembler.add_sorted((keys >> 32).astype(np.int32), keys.astype(np.int32), scores, backoffs)
        size = int(share * count)
        keys = np.sort(skewed(len(keys), size) << 32 | skewed(len(words), size))
        keys = keys[np.diff(keys, prepend=-1) > 0]
    LanguageModel(assembler.finish(words), path, "").save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("arpa", metavar="FILE.arpa", type=Path)
    parser.add_argument("--synthetic", type=float, metavar="COUNT", help="write a 4-gram of about so many n-grams")
    arguments = parser.parse_args()
    if arguments.synthetic:
        write_synthetic(arguments.arpa, int(arguments.synthetic))

    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TORCHDECODE_CACHE"] = scratch
        write_synthetic(tiny := Path(scratch, "tiny.arpa"), 1000)
        runs = {"compiling": tiny, "a tiny LM": tiny, "first use": arguments.arpa, "second use": arguments.arpa}
        costs: dict[str, Cost] = {name: measure(sys.executable, "-c", DECODE, lm)[0] for name, lm in runs.items()}
        count = sum(LanguageModel.load(arguments.arpa).ngram.counts)
    if not arguments.synthetic:  # KenLM refuses the synthetic model's missing suffixes.
        costs["KenLM"] = measure(sys.executable, "-c", "import sys, kenlm; kenlm.Model(sys.argv[1])", arguments.arpa)[0]

    del costs["compiling"]
    table(f"{count:,} n-grams", ("", "CPU s", "wall s", "peak MB"), ((name, *cost) for name, cost in costs.items()))
    added = costs["first use"].peak_megabytes - costs["a tiny LM"].peak_megabytes
    print(f"The first use takes {1e6 * added / count:.0f} bytes for each n-gram at its peak")


if __name__ == "__main__":
    main()
