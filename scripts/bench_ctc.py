"""Run CTC decoders on the same cached scores with the same LM, one recording at a time on one thread.

    python scripts/bench_ctc.py FOLDER... [--model NAME] [--lm FILE] [--out bench-ctc]

Each FOLDER holds audio files and a `text` file of `ID word word ...` lines. Every decoder's weights are tuned alike on
the even-numbered lines of all the folders, and it is measured on the odd ones. The model must be one of letters.

Scores, the peers' input files and results.png go to --out. It needs the dev extra and pyctcdecode (see
docs/benchmarks.md). Keep the machine otherwise idle.
"""

import argparse
import itertools
import logging
import math
import resource
import statistics
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyctcdecode
import safetensors.torch
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchaudio.models.decoder import ctc_decoder as torchaudio_decoder

import torchdecode
from torchdecode.acoustic.ctc.hugging_face import read_ctc_model
from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.storage.cache import digest, file_digest
from torchdecode.results.files.transcripts import read_texts
from torchdecode.training.tune import compass_search, score_once

MODEL = "facebook/wav2vec2-base-960h"
OURS = "torchdecode"
PEERS = ("torchaudio, beam 10", "pyctcdecode")  # Whose speed ours is compared with.
NARROW = {"beam_size": 10, "beam_size_token": 8, "beam_threshold": 15}
WIDE = {"beam_size": 50, "beam_size_token": 10, "beam_threshold": 20}
TURN = 25  # Decoders take turns after this many recordings, so that a drift in the machine's speed hits them alike.

Decode = Callable[[Tensor], str]  # From (1, frame, token) to text.


class Corpus(NamedTuple):
    name: str
    texts: dict[str, str]
    scores: dict[str, Tensor]
    frame_seconds: float

    @property
    def seconds(self) -> float:
        return sum(scores.shape[1] for scores in self.scores.values()) * self.frame_seconds

    def lines(self, *, odd: bool) -> "Corpus":
        names = list(self.texts)[0 if odd else 1 :: 2]
        return self._replace(
            texts={name: self.texts[name] for name in names}, scores={name: self.scores[name] for name in names}
        )

    def wer(self, heard: Mapping[str, str]) -> float:
        return torchdecode.word_errors(self.texts, heard).wer


class Row(NamedTuple):
    wer: float
    speed: float


class Entrant(NamedTuple):
    make: Callable[..., Decode]  # From weights, as keywords.
    start: Mapping[str, float] = {}  # The weights that tuning begins with,
    steps: Mapping[str, float] = {}  # and its first steps.
    weights_of: str | None = None  # Another entrant, whose tuned weights this one takes.


class Decoders:
    """All but the greedy one work out word or token times, unless their label says otherwise."""

    def __init__(self, model: CtcModel, lm_name: str, out: Path) -> None:
        self.model = model
        self.lm = torchdecode.LanguageModel.load(lm_name)
        self.arpa = out / "lm.arpa"
        self.lexicon = out / "lexicon.txt"
        self.lm.save(self.arpa)
        tokens = model.tokens
        names = model.tokens.names
        assert tokens.separator is not None
        self.blank = names[tokens.blank]
        self.separator = names[tokens.separator]
        self.letters = [name.lower() if len(name) == 1 else "" for name in names]
        self.letters[tokens.separator] = " "
        with self.lexicon.open("w", encoding="utf-8") as lexicon:
            for word in self.lm.ngram.words:
                if set(word.lower()) <= set(self.letters):
                    print(word, *(names[self.letters.index(one)] for one in word.lower() + " "), file=lexicon)

    def entrants(self) -> dict[str, Entrant]:
        our_steps = self.model.profile.tuning_steps
        our_start = {name: self.model.profile.defaults[name] for name in our_steps}
        # torchaudio's LM scores are base-10 logs, so its weight is larger.
        torchaudio_start = {"lm_weight": 1.0, "word_score": 0.0, "sil_score": 0.0}
        torchaudio_steps = {"lm_weight": 0.4, "word_score": 1.0, "sil_score": 1.0}
        return {
            OURS: Entrant(lambda **weights: timed_words_of(self.ours(**weights)), our_start, our_steps),
            "torchdecode, defaults": Entrant(lambda: timed_words_of(self.ours())),
            "torchdecode, text only": Entrant(lambda **weights: text_of(self.ours(**weights)), weights_of=OURS),
            "torchdecode, summing": Entrant(
                lambda **weights: timed_words_of(self.ours(sum_alignments=True, **weights)), weights_of=OURS
            ),
            "greedy": Entrant(lambda: self.greedy),
            "pyctcdecode": Entrant(
                self.pyctcdecode,
                start={"alpha": 0.5, "beta": 1.5, "unk_score_offset": -10.0},
                steps={"alpha": 0.2, "beta": 1.0, "unk_score_offset": 4.0},
            ),
            "torchaudio, beam 10": Entrant(
                partial(self.torchaudio_style, torchaudio_decoder, **NARROW), torchaudio_start, torchaudio_steps
            ),
            "torchaudio, beam 50": Entrant(
                partial(self.torchaudio_style, torchaudio_decoder, **WIDE), torchaudio_start, torchaudio_steps
            ),
            "our ctc_decoder, beam 10": Entrant(
                partial(self.torchaudio_style, torchdecode.ctc_decoder, **NARROW), weights_of="torchaudio, beam 10"
            ),
        }

    def greedy(self, scores: Tensor) -> str:
        return "".join(self.letters[token] for token in scores[0].argmax(dim=1).unique_consecutive().tolist())

    def ours(self, **settings: Any) -> torchdecode.Decoder:
        return torchdecode.Decoder.ctc(self.model.tokens.names, lm=self.lm, blank=self.blank, **settings)

    def torchaudio_style(self, make: Any, **settings: float) -> Decode:
        files = str(self.lexicon), list(self.model.tokens.names), str(self.arpa)
        decoder = make(*files, blank_token=self.blank, sil_token=self.separator, **settings)
        return lambda scores: " ".join(decoder(scores)[0][0].words)

    def pyctcdecode(self, **weights: float) -> Decode:
        labels = [letter or name for letter, name in zip(self.letters, self.model.tokens.names, strict=True)]
        decoder = pyctcdecode.build_ctcdecoder(labels, str(self.arpa), **weights)

        def decode(scores: Tensor) -> str:
            # Its `decode` makes the same call, and drops the times.
            (text, *_), *_ = decoder.decode_beams(scores[0].numpy(), prune_history=True)
            return str(text)

        return decode


def load_corpus(folder: Path, model: CtcModel, model_name: str, out: Path) -> Corpus:
    texts = read_texts(folder / "text")
    files = [file for file in find_audio(folder) if file.stem in texts]
    cache = out / f"scores-{digest(model_name, *map(file_digest, files))}.safetensors"
    if not cache.exists():
        safetensors.torch.save_file({file.stem: score_once(model, file).inputs for file in files}, cache)
    scores = safetensors.torch.load_file(cache)
    return Corpus(folder.name, {name: texts[name] for name in texts if name in scores}, scores, model.frame_seconds)


def text_of(decoder: torchdecode.Decoder, hotwords: Sequence[str] = ()) -> Decode:
    return lambda scores: decoder.decode(scores, hotwords=hotwords or None)[0].text


def timed_words_of(decoder: torchdecode.Decoder) -> Decode:
    return lambda scores: " ".join(word.word for word in decoder.decode(scores)[0].words)


def tuned(entrants: Mapping[str, Entrant], corpora: Sequence[Corpus]) -> dict[str, Callable[[], Decode]]:
    """Give each the weights with the fewest errors on the even lines, by the search that `torchdecode tune` uses."""
    even = [corpus.lines(odd=False) for corpus in corpora]

    def count_errors(entrant: Entrant, weights: dict[str, float]) -> float:
        if min(weights.get("lm_weight", 0), weights.get("alpha", 0)) < 0:
            return math.inf
        decode = entrant.make(**weights)
        heard = ({name: decode(scores) for name, scores in corpus.scores.items()} for corpus in even)
        return sum(torchdecode.word_errors(corpus.texts, own).errors for corpus, own in zip(even, heard, strict=True))

    weights: dict[str | None, dict[str, float]] = {}
    for label, entrant in entrants.items():
        if entrant.steps:
            weights[label] = compass_search(partial(count_errors, entrant), entrant.start, entrant.steps)
            print(f"{label} is tuned to {weights[label]}", flush=True)
    return {label: partial(one.make, **weights.get(one.weights_of or label, {})) for label, one in entrants.items()}


def race(corpus: Corpus, decoders: Mapping[str, Decode]) -> dict[str, Row]:
    names = list(corpus.texts)
    seconds = dict.fromkeys(decoders, 0.0)
    heard: dict[str, dict[str, str]] = {label: {} for label in decoders}
    for decode in decoders.values():
        decode(corpus.scores[names[0]].flip(1))  # Warms up on something that is not in the race.
    for first, (label, decode) in itertools.product(range(0, len(names), TURN), decoders.items()):
        started = time.process_time()
        heard[label] |= {name: decode(corpus.scores[name]) for name in names[first : first + TURN]}
        seconds[label] += time.process_time() - started
    return {label: Row(corpus.wer(own), corpus.seconds / seconds[label]) for label, own in heard.items()}


def compare(corpus: Corpus, makers: Mapping[str, Callable[[], Decode]], repeats: int) -> dict[str, Row]:
    """Each round makes the decoders afresh, so that none can remember a recording from an earlier one."""
    rounds = [race(corpus, {label: make() for label, make in makers.items()}) for _ in range(repeats)]
    rows = {label: Row(rounds[0][label].wer, statistics.median(one[label].speed for one in rounds)) for label in makers}
    print(f"\n{corpus.name}, odd lines: {len(corpus.texts)} recordings, {corpus.seconds / 60:.1f} minutes")
    print(f"{'':<32}{'WER':>7}{'x real time':>13}")
    for label, row in rows.items():
        print(f"{label:<32}{row.wer:>7.2f}{row.speed:>13.0f}")
    for peer in PEERS:
        ratios = sorted(one[OURS].speed / one[peer].speed for one in rounds)
        print(f"{statistics.median(ratios):.2f} times as fast as {peer} ({ratios[0]:.2f} to {ratios[-1]:.2f})")
    return rows


def check_tensor_engine(corpus: Corpus, decoders: Decoders) -> None:
    scores = [one[0] for one in corpus.scores.values()]
    batch = torch.nn.utils.rnn.pad_sequence(scores, batch_first=True)
    results = decoders.ours(engine="tensor").decode(batch, list(map(len, scores)))
    print(f"Tensor engine: WER {corpus.wer(dict(zip(corpus.scores, (one.text for one in results), strict=True))):.2f}")


def check_hotwords(corpus: Corpus, decoders: Decoders) -> None:
    """Boost all the corpus's words that the LM lacks, in every recording."""
    known = {word.lower() for word in decoders.lm.ngram.words}
    hotwords = sorted({word for text in corpus.texts.values() for word in text.lower().split()} - known)
    decoder = decoders.ours()
    for label, given in (("Without hotwords", []), (f"With {len(hotwords)} hotwords", hotwords)):
        heard = {name: text_of(decoder, given)(scores).lower() for name, scores in corpus.scores.items()}
        lost = (Counter(text.lower().split()) - Counter(heard[name].split()) for name, text in corpus.texts.items())
        missed = sum(count for counts in lost for word, count in counts.items() if word not in known)
        errors = torchdecode.word_errors(corpus.texts, heard).errors
        print(f"{label}: {missed} of them missed, and {errors - missed} other errors; WER {corpus.wer(heard):.2f}")
    nothing = torch.zeros(1, 0, decoders.model.tokens.columns)
    started = time.process_time()
    for left_out in range(1, 21):
        decoder.decode(nothing, hotwords=[*hotwords[: left_out - 1], *hotwords[left_out:], "a" * left_out])
    print(f"Changing that list takes {1000 * (time.process_time() - started) / 20:.1f} ms")


def check_memory(corpus: Corpus, decoders: Decoders) -> None:
    if not (statm := Path("/proc/self/statm")).exists():
        return
    decoder = decoders.ours()
    recordings = itertools.cycle(corpus.scores.values())
    megabytes = []
    for calls in (1000, 10_000):
        for scores in itertools.islice(recordings, calls):
            decoder.decode(scores)
        megabytes.append(int(statm.read_text().split()[1]) * resource.getpagesize() / 1e6)
    print("Resident memory: {:.1f} MB after 1,000 calls, and {:.1f} MB after 10,000 more".format(*megabytes))


def plot(results: Mapping[str, Mapping[str, Row]], path: Path) -> None:
    figure = Figure(figsize=(3 + 4 * len(results), 3.8), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True):
        for label, row in rows.items():
            axes.plot(
                row.speed, row.wer, "*" if label == OURS else "o", markersize=15 if label == OURS else 7, label=label
            )
        axes.set(title=name, xlabel="times real time, search only", ylabel="word error rate, %", xscale="log")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--lm", default="en-us")
    parser.add_argument("--repeats", type=int, default=3, help="rounds to take the median speed of")
    parser.add_argument("--out", type=Path, default=Path("bench-ctc"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pyctcdecode").setLevel(logging.ERROR)

    model = read_ctc_model(arguments.model)
    corpora = [load_corpus(folder, model, arguments.model, arguments.out) for folder in arguments.folders]
    torch.set_num_threads(1)
    decoders = Decoders(model, arguments.lm, arguments.out)
    results = {}
    makers = tuned(decoders.entrants(), corpora)
    for corpus in corpora:
        results[corpus.name] = compare(corpus.lines(odd=True), makers, max(arguments.repeats, 1))
        for check in (check_tensor_engine, check_hotwords, check_memory):
            check(corpus, decoders)
    plot(results, arguments.out / "results.png")


if __name__ == "__main__":
    main()
