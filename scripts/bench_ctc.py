"""Run CTC decoders on the same cached scores with the same LM, one recording at a time on one thread.

    python scripts/bench_ctc.py FOLDER... --arpa FILE --binary FILE [--model NAME] [--hotwords FILE.jsonl]

Each FOLDER holds audio files and a `text` file of `ID word word ...` lines. The peers' weights are tuned on the
even-numbered lines of all the folders, we keep our defaults, and all are measured on the odd ones. Errors are counted
as by `score --english`. docs/benchmarks.md says what to install. Keep the machine otherwise idle.
"""

import argparse
import itertools
import json
import resource
import statistics
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import kaldialign
import safetensors.torch
import tokenizers
import torch
from bench_corpus import STRAY_SENTENCES, rare_word_errors, table
from ctc_entrants import Decoders, Spell, text_of
from ctc_race import Corpus, compare, tuned

from torchdecode import LanguageModel
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hub import fetch
from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.storage.cache import digest, file_digest
from torchdecode.language.written.sayings import unpunctuated
from torchdecode.results.files.transcripts import read_texts
from torchdecode.training.tune import score_once

MODEL = "facebook/wav2vec2-base-960h"


def load_corpus(folder: Path, model: AcousticModel, model_name: str, out: Path) -> Corpus:
    texts = read_texts(folder / "text")
    files = [file for file in find_audio(folder) if file.stem in texts]
    cache = out / f"scores-{digest(model_name, *map(file_digest, files))}.safetensors"
    if not cache.exists():
        safetensors.torch.save_file({file.stem: score_once(model, file).inputs.contiguous() for file in files}, cache)
    scores = safetensors.torch.load_file(cache)
    return Corpus(folder.name, {name: texts[name] for name in texts if name in scores}, scores, model.frame_seconds)


def in_letters(tokens: Tokens, word: str) -> list[str]:
    assert tokens.separator is not None
    if not all(letter in tokens.by_letters for letter in word.lower()):
        return []
    return [*(tokens.names[tokens.by_letters[letter][0]] for letter in word.lower()), tokens.names[tokens.separator]]


def in_pieces(model: str) -> Spell:
    tokenizer = tokenizers.Tokenizer.from_file(str(fetch(model, "tokenizer.json")))
    return lambda word: [] if "<unk>" in (pieces := tokenizer.encode(word).tokens) else pieces


def check_other_uses(corpus: Corpus, decoders: Decoders, out: Path) -> None:
    """Their speeds include word times."""
    (out / "stray.txt").write_text(STRAY_SENTENCES)
    uses: dict[str, dict[str, Any]] = {
        "no LM": {"lm": None},
        "an LM of stray sentences": {"lm": LanguageModel.build(out / "stray.txt", out / "stray.arpa")},
        **{search: {"search": search} for search in ("envelope", "two-pass", "top-n")},
        "tensor engine": {"engine": "tensor"},
    }
    rows = []
    for label, settings in uses.items():
        decode = decoders.timed(**settings)
        decode(next(iter(corpus.scores.values()))[:, :50].flip(1))
        started = time.process_time()
        heard = {name: decode(scores) for name, scores in corpus.scores.items()}
        speed = corpus.seconds / (time.process_time() - started)
        rows.append((label, corpus.wer(heard), round(speed)))
    table("torchdecode, in other ways", ("", "WER", "x real time"), rows)


def check_confidences(corpus: Corpus, decoders: Decoders) -> None:
    decoder = decoders.ours()
    confidences: list[float] = []
    are_right: list[bool] = []
    for name, text in corpus.texts.items():
        words = decoder.decode(corpus.scores[name])[0].words
        pairs = kaldialign.align(unpunctuated(text.lower()), [word.word.lower() for word in words], "")
        confidences += (word.confidence for word in words)
        are_right += (said == word for said, word in pairs if word)
    print(f"The mean confidence is {statistics.mean(confidences):.3f}, and {statistics.mean(are_right):.3f} are right")


def check_hotwords(corpus: Corpus, decoders: Decoders, lists: Mapping[str, list[str]]) -> None:
    decoder = decoders.ours()
    rows = []
    for label, given in (("without", {}), ("with", lists)):
        started = time.process_time()
        heard = {name: text_of(decoder, given.get(name))(corpus.scores[name]).lower() for name in corpus.texts}
        milliseconds = 1000 * (time.process_time() - started) / len(heard)
        rows.append((label, *rare_word_errors(corpus.texts, heard, lists), corpus.wer(heard), milliseconds))
    table("Each recording's own hotwords", ("", "errors on rare words", "on others", "WER", "ms a recording"), rows)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--hotwords", type=Path, help="lines of JSON, each with a recording's `id` and `hotwords`")
    parser.add_argument("--arpa", type=Path, required=True)
    parser.add_argument("--binary", type=Path, required=True, help="the same n-gram, from KenLM's build_binary")
    parser.add_argument("--repeats", type=int, default=3, help="rounds to take the median speed of")
    parser.add_argument("--out", type=Path, default=Path("bench-ctc"), help="for scores, lexicons and tuned weights")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    lines = arguments.hotwords.read_text(encoding="utf-8").splitlines() if arguments.hotwords else []
    hotwords = {record["id"]: record["hotwords"] for record in map(json.loads, lines)}

    model = load_model(arguments.model)
    assert isinstance(model.units, Tokens)
    corpora = [load_corpus(folder, model, arguments.model, arguments.out) for folder in arguments.folders]
    torch.set_num_threads(1)
    spell = partial(in_letters, model.units) if model.units.are_letters else in_pieces(arguments.model)
    decoders = Decoders(model.units, spell, arguments.arpa, arguments.binary, arguments.out)
    makers = tuned(decoders.entrants(), corpora, arguments.arpa, arguments.out)
    for corpus in corpora:
        compare(corpus, makers, arguments.repeats)
        check_other_uses(corpus.lines(odd=True), decoders, arguments.out)
        check_confidences(corpus.lines(odd=True), decoders)
        if corpus.texts.keys() <= hotwords.keys():
            check_hotwords(corpus.lines(odd=True), decoders, hotwords)
    check_memory(corpora[0], decoders)


if __name__ == "__main__":
    main()
