"""Pin a release: `python -m tests.releases.record tests/releases/COMMIT`, run on that commit.

The folder gets the release's surface, and one small file of each format that it stores. It is never changed again.
"""

import json
import shutil
import sys
import time
from pathlib import Path

import torchdecode
from tests.releases import stored, surface
from tests.support import SAMPLE, SAMPLE_TEXT, SMALL_ARPA, SMALL_LEXICON, start


def write_json(path, entries):
    """One entry to a line."""
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store_models(folder):
    lexicon, lm = folder / "small.dict", folder / "small.arpa"
    small = {"front_end": "syllabic", "states": 1, "gaussians": 2, "rounds": 1, "vary_speed": False}
    for kind in stored.CHECKPOINTS:
        torchdecode.train(folder / "audio", lexicon, folder / f"{kind}.safetensors", emissions=kind, **small)
    head = {"encoder": "openai/whisper-tiny", "layers": 1, "copies": 1, "epochs": 12, "vary_speed": False}
    torchdecode.train(folder / "audio", lexicon, folder / "head.safetensors", **head)
    own = {"model": folder / "diagonal.safetensors", "lm": lm}
    torchdecode.adapt(SAMPLE, folder / "speaker.safetensors", **own)
    torchdecode.adapt(SAMPLE, folder / "en-us-speaker.safetensors", lexicon=lexicon, lm=lm)


def store_language(folder):
    (text := folder / "audio" / "sentences").write_text(f"{SAMPLE_TEXT}\nthe big day\nhow could i\n")
    torchdecode.LanguageModel.build(text, folder / "ngram.safetensors")
    (transcript,) = torchdecode.Recognizer.load().transcribe(SAMPLE)
    torchdecode.write_graph(transcript.graph.prune(20), folder / "lattice.slf")


def store_half_done_job(folder, output):
    """Kill it once it has two results."""
    path = folder / output
    journal = folder / f".{output}.job" if path.suffix else path / ".srt.job"
    with start(*stored.JOBS[output], "audio", "-o", output, cwd=folder) as job:
        while job.poll() is None and not (journal.exists() and journal.read_bytes().count(b"\n") > 2):
            time.sleep(0.001)
        job.kill()


def record(folder):
    folder.mkdir()
    write_json(folder / "python.json", surface.describe_python())
    write_json(folder / "commands.json", surface.describe_commands())
    (folder / "small.dict").write_text(SMALL_LEXICON)
    (folder / "small.arpa").write_text(SMALL_ARPA)
    stored.lay_out_audio(folder)
    store_models(folder)
    store_language(folder)
    for output in stored.JOBS:
        store_half_done_job(folder, output)
    shutil.rmtree(folder / "audio")
    (folder / "keywords").unlink()
    write_json(folder / "contents.json", stored.read_all(folder))


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
