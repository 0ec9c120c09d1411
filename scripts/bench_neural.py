"""Run en-us-neural beside PocketSphinx and beside Whisper itself, as whole commands on one thread.

    pip install -e ".[dev]" faster-whisper
    python scripts/bench_neural.py FOLDER... [--only SYSTEM...]

FOLDER holds audio files at 16 kHz and a `text` file of `ID word word ...` lines. Only its odd-numbered lines are run,
which no setting was chosen on. Whisper is the model that our encoder comes from. Keep the machine otherwise idle.
"""

import argparse
import statistics
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from bench_hmm import TORCHDECODE, Cost, measure, run_pocketsphinx

WHISPER = "openai/whisper-base"
RATE = 16000
OURS = {"en-us-neural": ["--model", "en-us-neural"], "en-us": []}
SPHINX = "PocketSphinx"
TRANSFORMERS = "transformers"
FASTER_WHISPER = {"faster-whisper": 1, "faster-whisper, beam 5": 5}  # Its fastest setting, and its default.
SYSTEMS = (*OURS, SPHINX, TRANSFORMERS, *FASTER_WHISPER)
# Only on request, since it was trained on LibriSpeech's training sets. It is slow, so it runs once, as the peers do.
CTC = {"wav2vec2": ["--model", "facebook/wav2vec2-base-960h", "--lm", "en-us"]}

Hear = Callable[[Any], str]  # From samples to text.
Run = Callable[[str, Sequence[Path], Path], Cost]


def load_transformers() -> Hear:
    import transformers

    transformers.logging.set_verbosity_error()
    processor = transformers.WhisperProcessor.from_pretrained(WHISPER)
    model = transformers.WhisperForConditionalGeneration.from_pretrained(WHISPER)

    def hear(samples: Any) -> str:
        inputs = processor(samples, sampling_rate=RATE, return_tensors="pt")
        return str(processor.batch_decode(model.generate(**inputs, language="en"), skip_special_tokens=True)[0])

    return hear


def load_faster_whisper(converted: Path, beam: int) -> Hear:
    sys.modules["torch"] = sys.modules["transformers"] = None  # type: ignore[assignment]  # It imports what it finds.
    import faster_whisper

    model = faster_whisper.WhisperModel(str(converted), device="cpu", compute_type="int8", cpu_threads=1)

    def hear(samples: Any) -> str:
        segments, _ = model.transcribe(samples, language="en", beam_size=beam, without_timestamps=True, temperature=0)
        return " ".join(segment.text for segment in segments)

    return hear


def run_peer(name: str, files: list[Path], out: Path) -> None:
    """A peer's whole command. It imports nothing of ours, so that it pays for none of it."""
    import soundfile

    if name == SPHINX:
        run_pocketsphinx(files, out / name, {})
        return
    hear = load_transformers() if name == TRANSFORMERS else load_faster_whisper(out / "converted", FASTER_WHISPER[name])
    lines = (f"{file.stem} {' '.join(hear(soundfile.read(file, dtype='float32')[0]).split())}\n" for file in files)
    (out / name).write_text("".join(lines), encoding="utf-8")


def convert_whisper(folder: Path) -> None:
    if not folder.exists():
        from ctranslate2.converters import TransformersConverter

        TransformersConverter(WHISPER, copy_files=["tokenizer.json"]).convert(str(folder), quantization="int8")


def run(name: str, files: Sequence[Path], out: Path) -> Cost:
    """Leave its transcripts in `out`, under its name."""
    flags = OURS | CTC
    if name not in flags:
        return measure(sys.executable, __file__, *files, "--worker", name, "--out", out)[0]
    return run_ours(flags[name], files, out / name)


def run_ours(flags: Sequence[str], files: Sequence[Path], output: Path) -> Cost:
    cost, printed = measure(*TORCHDECODE, "transcribe", *files, *flags)  # With -o it would only resume.
    output.write_text(printed, encoding="utf-8")
    return cost


def error_rates(said: Mapping[str, str], path: Path) -> list[float]:
    """Return the WER with --normalise, and with --english."""
    from torchdecode import word_errors
    from torchdecode.results.files.transcripts import read_texts

    texts = read_texts(path)
    heard = {name: texts.get(name, "") for name in said}
    return [word_errors(said, heard, normalise=True, english=english).wer for english in (False, True)]


def compare(
    folder: Path, systems: Sequence[str], out: Path, run: Run, thrice: Collection[str], once: Collection[str]
) -> dict[str, float]:
    """Print a table, and return the times real time. thrice, once: our own systems, by how often they run."""
    import soundfile
    from bench_corpus import table

    from torchdecode.audio.sources.find import find_audio
    from torchdecode.results.files.transcripts import read_texts

    said = dict(list(read_texts(folder / "text").items())[::2])
    files = [file for file in find_audio(folder) if file.stem in said]
    seconds = sum(soundfile.info(file).duration for file in files)

    # Our runs are short, so they go before, amid and after the peers', in case the machine's speed drifts.
    ours = [name for name in systems if name in thrice]
    peers = [name for name in systems if name not in thrice]
    for name in {*thrice, *once} & {*systems}:
        run(name, files[:1], out)  # Fills the cache.
    runs: dict[str, list[Cost]] = {name: [] for name in systems}
    for name in [*ours, *peers[:1], *ours, *peers[1:], *ours]:
        runs[name].append(run(name, files, out))

    costs = {name: Cost(*map(statistics.median, zip(*own, strict=True))) for name, own in runs.items()}
    rows = []
    for name, cost in costs.items():
        speeds = seconds / cost.cpu_seconds, cost.cpu_seconds / costs[systems[0]].cpu_seconds
        rows.append((name, *error_rates(said, out / name), cost.cpu_seconds, *speeds, round(cost.peak_megabytes)))
    header = ("", "WER", "--english", "CPU s", "x real time", "x the first row's time", "peak MB")
    table(f"{folder.name}, odd lines: {len(files)} recordings, {seconds / 60:.1f} minutes", header, rows)
    return {name: seconds / cost.cpu_seconds for name, cost in costs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", metavar="FOLDER", type=Path, nargs="+")
    parser.add_argument("--only", nargs="+", choices=[*SYSTEMS, *CTC], default=SYSTEMS)
    parser.add_argument("--out", type=Path, default=Path("bench-neural"), help="for transcripts and models")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        run_peer(arguments.worker, arguments.paths, arguments.out)
        return
    arguments.out.mkdir(parents=True, exist_ok=True)
    if set(arguments.only) & set(FASTER_WHISPER):
        convert_whisper(arguments.out / "converted")
    for folder in arguments.paths:
        compare(folder, arguments.only, arguments.out, run, OURS, CTC)


if __name__ == "__main__":
    main()
