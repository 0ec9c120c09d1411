"""Run CTC decoders on the same cached scores with the same LM, one recording at a time on one thread.

    python scripts/bench_ctc.py FOLDER... --arpa FILE --binary FILE [--hotwords FILE.jsonl]

Each FOLDER holds audio files and a `text` file of `ID word word ...` lines. The peers' weights are tuned on the
even-numbered lines of all the folders, we keep our defaults, and all are measured on the odd ones. The model must be
one of letters. docs/benchmarks.md says what to install. Keep the machine otherwise idle.
"""

import argparse
import itertools
import json
import resource
import statistics
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import kaldialign
import safetensors.torch
import torch
from bench_corpus import table
from ctc_entrants import Decoders, text_of
from ctc_race import Corpus, add_arguments, compare, tuned

from torchdecode.acoustic.ctc.hugging_face import read_ctc_model
from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.storage.cache import digest, file_digest
from torchdecode.results.files.transcripts import read_texts
from torchdecode.training.tune import score_once

MODEL = "facebook/wav2vec2-base-960h"


def load_corpus(folder: Path, model: CtcModel, model_name: str, out: Path) -> Corpus:
    texts = read_texts(folder / "text")
    files = [file for file in find_audio(folder) if file.stem in texts]
    cache = out / f"scores-{digest(model_name, *map(file_digest, files))}.safetensors"
    if not cache.exists():
        safetensors.torch.save_file({file.stem: score_once(model, file).inputs for file in files}, cache)
    scores = safetensors.torch.load_file(cache)
    return Corpus(folder.name, {name: texts[name] for name in texts if name in scores}, scores, model.frame_seconds)


def in_letters(tokens: Tokens, word: str) -> list[str]:
    assert tokens.separator is not None
    if not all(letter in tokens.by_letters for letter in word.lower()):
        return []
    return [*(tokens.names[tokens.by_letters[letter][0]] for letter in word.lower()), tokens.names[tokens.separator]]


def check_tensor_engine(corpus: Corpus, decoders: Decoders) -> None:
    scores = [one[0] for one in corpus.scores.values()]
    batch = torch.nn.utils.rnn.pad_sequence(scores, batch_first=True)
    results = decoders.ours(engine="tensor").decode(batch, list(map(len, scores)))
    print(f"Tensor engine: WER {corpus.wer(dict(zip(corpus.scores, (one.text for one in results), strict=True))):.2f}")


def check_confidences(corpus: Corpus, decoders: Decoders) -> None:
    decoder = decoders.ours()
    confidences: list[float] = []
    are_right: list[bool] = []
    for name, text in corpus.texts.items():
        words = decoder.decode(corpus.scores[name])[0].words
        pairs = kaldialign.align(text.lower().split(), [word.word.lower() for word in words], "")
        confidences += (word.confidence for word in words)
        are_right += (said == word for said, word in pairs if word)
    print(f"The mean confidence is {statistics.mean(confidences):.3f}, and {statistics.mean(are_right):.3f} are right")


def check_hotwords(corpus: Corpus, decoders: Decoders, lists: Mapping[str, list[str]]) -> None:
    """As in Le and others (2021), an error is on a rare word if that is listed and was said, or was inserted."""
    decoder = decoders.ours()
    rows = []
    for label, given in (("without", {}), ("with", lists)):
        started = time.process_time()
        heard = {name: text_of(decoder, given.get(name))(corpus.scores[name]).lower() for name in corpus.texts}
        milliseconds = 1000 * (time.process_time() - started) / len(heard)
        is_rare = Counter(
            (said or word) in lists[name]
            for name, text in corpus.texts.items()
            for said, word in kaldialign.align(text.lower().split(), heard[name].split(), "")
            if said != word
        )
        rows.append((label, is_rare[True], is_rare[False], corpus.wer(heard), milliseconds))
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
    add_arguments(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    lines = arguments.hotwords.read_text(encoding="utf-8").splitlines() if arguments.hotwords else []
    hotwords = {record["id"]: record["hotwords"] for record in map(json.loads, lines)}

    model = read_ctc_model(arguments.model)
    corpora = [load_corpus(folder, model, arguments.model, arguments.out) for folder in arguments.folders]
    torch.set_num_threads(1)
    spell = partial(in_letters, model.units)
    decoders = Decoders(model.units, spell, arguments.arpa, arguments.binary, arguments.out)
    makers = tuned(decoders.entrants(), corpora, arguments.arpa, arguments.out)
    for corpus in corpora:
        compare(corpus, makers, arguments.repeats)
        check_tensor_engine(corpus.lines(odd=True), decoders)
        check_confidences(corpus.lines(odd=True), decoders)
        if corpus.texts.keys() <= hotwords.keys():
            check_hotwords(corpus.lines(odd=True), decoders, hotwords)
    check_memory(corpora[0], decoders)


if __name__ == "__main__":
    main()
