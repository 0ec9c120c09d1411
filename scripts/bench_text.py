"""Measure what depends on the reading of written text: LMs from prose, scoring, long numbers, and calls.

    python scripts/bench_text.py CORPORA [--only PART...]

CORPORA holds the folders `clean`, `voices` and `consultations`, and consultations-text.txt.gz.
"""

import argparse
import json
import random
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch
from bench_corpus import table
from bench_hmm import TORCHDECODE, measure

from torchdecode import Aligner, LanguageModel, Recognizer, word_errors
from torchdecode.acoustic.hub import fetch
from torchdecode.audio.read import load_audio
from torchdecode.audio.samples import Samples
from torchdecode.base.files.text import read_lines
from torchdecode.results.files.transcripts import read_texts

RATE = 16000
NEURAL, PARAKEET = "en-us-neural", "nvidia/parakeet-tdt-0.6b-v3"
TEXT_WORDS = 220
SCORED_WORDS = 100_000


def heard_in(folder: Path, recognizer: Recognizer) -> dict[str, str]:
    return {str(one.id): one.text for one in recognizer.transcribe_each(folder)}


def language_models(corpora: Path, out: Path) -> None:
    raw = corpora / "consultations-text.txt.gz"
    stripped = (re.sub(r"[^\w']|\B'|'\B", " ", line.lower()) for _, line in read_lines(raw))
    (out / "stripped.txt").write_text("\n".join(stripped), encoding="utf-8")
    lms = {
        "raw, with --spoken": LanguageModel.build(raw, out / "spoken.arpa", spoken=True),
        "lower-cased and stripped": LanguageModel.build(out / "stripped.txt", out / "stripped.arpa"),
        "raw": LanguageModel.build(raw, out / "raw.arpa"),
    }
    said = read_texts(corpora / "consultations" / "text")
    halves = dict(list(said.items())[::2]), said
    rows = []
    for name, lm in lms.items():
        heard = heard_in(corpora / "consultations", Recognizer.load(NEURAL, lm=lm))
        counts = (
            word_errors(half, heard, normalise=True, english=english) for half in halves for english in (True, False)
        )
        rows.append((name, *(one.errors for one in counts)))
    table(
        "Errors on consultations",
        ("", "odd, --english", "odd, --normalise", "all, --english", "all, --normalise"),
        rows,
    )


def against_whisper(corpora: Path, out: Path) -> None:
    from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

    tidy = EnglishTextNormalizer(
        json.loads(fetch("openai/whisper-base", "normalizer.json").read_text(encoding="utf-8"))
    )
    rows = []
    for model in (NEURAL, PARAKEET):
        recognizer = Recognizer.load(model)
        for name in ("voices", "consultations"):
            sides = read_texts(corpora / name / "text"), heard_in(corpora / name, recognizer)
            theirs = word_errors(*({key: tidy(text) for key, text in side.items()} for side in sides))
            rows.append((model, name, word_errors(*sides, english=True).wer, theirs.wer))
    table("WER", ("", "", "--english", "Whisper's normaliser"), rows)


def long_numbers(corpora: Path, out: Path) -> None:
    """Both texts meet the same speech, which says the words."""
    speech, words = [], []
    for name, text in read_texts(corpora / "clean" / "text").items():
        speech.append(load_audio(corpora / "clean" / f"{name}.flac", None, RATE))
        words += text.split()
        if len(words) >= TEXT_WORDS:
            break
    soundfile.write(audio := out / "speech.wav", np.concatenate(speech), RATE)
    digits = random.Random(0)
    numbers = [f"+1-{digits.randrange(200, 999)}-555-{digits.randrange(1000, 9999)}" for _ in range(TEXT_WORDS)]
    rows = []
    aligner = Aligner.load()
    aligner.align(audio, "a", loose=True)  # Loads the kernels.
    for name, own in (("words", words[:TEXT_WORDS]), ("telephone numbers", numbers)):
        started = time.process_time()
        aligner.align(audio, " ".join(own), loose=True)
        seconds = time.process_time() - started
        (out / "script.txt").write_text(" ".join(own))
        cost = min(measure(*TORCHDECODE, "align", audio, "--text", out / "script.txt", "--loose")[0] for _ in range(2))
        rows.append((name, seconds, cost.cpu_seconds, cost.peak_megabytes))
    table(f"Aligning {TEXT_WORDS} of them", ("", "CPU s, loaded", "CPU s, the command", "peak MB"), rows)


def long_recording(corpora: Path, out: Path) -> None:
    """A fifth of the words are wrong."""
    said = " ".join(line for _, line in read_lines(corpora / "consultations-text.txt.gz")).split()[:SCORED_WORDS]
    chance = random.Random(0)
    heard = (chance.choices([word, "", chance.choice(said), f"{word} so"], [12, 1, 1, 1])[0] for word in said)
    for name, words in (("said", said), ("heard", heard)):
        (out / name).write_text(f"u1 {' '.join(words)}\n", encoding="utf-8")
    rows = []
    for flags in ([], ["--english", "--details"]):
        cost, _ = measure(*TORCHDECODE, "score", out / "said", out / "heard", *flags)
        rows.append((" ".join(flags), cost.cpu_seconds, cost.peak_megabytes))
    table(f"Scoring {SCORED_WORDS:,} words", ("", "CPU s", "peak MB"), rows)


def calls(corpora: Path, out: Path) -> None:
    """Two readers take turns, and overlap by two seconds."""
    texts = list(read_texts(corpora / "clean" / "text").items())[:40:2]
    sides: list[list[Samples]] = [[], []]
    for number, (name, _) in enumerate(texts):
        samples = load_audio(corpora / "clean" / f"{name}.flac", None, RATE)
        start = max(sum(map(len, sides[1 - number % 2])) - 2 * RATE, 0)
        own = sides[number % 2]
        own += [np.zeros(max(start - sum(map(len, own)), 0), np.float32), samples * 0.05 / samples.std()]
    length = max(sum(map(len, side)) for side in sides)
    call = np.stack([np.pad(joined := np.concatenate(side), (0, length - len(joined))) for side in sides])
    noise = np.random.default_rng(0)
    room = noise.normal(size=RATE // 2) * 10 ** (-6 * np.arange(RATE // 2) / RATE)  # It dies away in half a second.
    leaks: dict[str, Callable[[Samples], Samples]] = {
        "none": np.zeros_like,
        "an echo, 150 ms late": lambda other: np.roll(other, round(0.15 * RATE)),
        "through a room": lambda other: np.convolve(other, room / np.linalg.norm(room))[:length],
    }
    said = {str(side): " ".join(text for _, text in texts[side::2]) for side in (0, 1)}
    recognizer = Recognizer.load(NEURAL)
    rows = []
    for name, leak in leaks.items():
        audio = call + 0.1 * np.stack([leak(other) for other in call[::-1]]) + noise.normal(0, 3e-4, call.shape)
        words = recognizer.transcribe(audio, sample_rate=RATE, channel="each")[0].words
        each = {side: " ".join(word.word for word in words if str(word.channel) == side) for side in said}
        apart = {side: recognizer.transcribe(audio, sample_rate=RATE, channel=int(side))[0].text for side in said}
        rows.append((name, word_errors(said, each).wer, word_errors(said, apart).wer))
    table("WER of a call, with a leak of -20 dB", ("", "--channel each", "one channel at a time"), rows)


PARTS = {part.__name__: part for part in (language_models, against_whisper, long_numbers, long_recording, calls)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpora", metavar="CORPORA", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.only:
            PARTS[name](arguments.corpora, Path(scratch))


if __name__ == "__main__":
    main()
