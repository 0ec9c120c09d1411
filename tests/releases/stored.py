"""What is read from the files that a release stored. The same is recorded beside them, as that release read it."""

import json
import os
import shutil

import torchdecode
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples

CHECKPOINTS = ("diagonal", "full", "vq")
RECORDINGS = [f"take{number:02}" for number in range(12)]
_TIME_STAMP = 10**18  # A job does a recording again if this has changed.
_LANGUAGE = ["--lexicon", "small.dict", "--lm", "small.arpa"]
JOBS = {
    "words.txt": ["transcribe", *_LANGUAGE, "--beam", "100", "--max-hypotheses", "500", "--set", "rank_step=2"],
    "subtitles": ["transcribe", *_LANGUAGE, "--search", "two-pass", "--format", "srt"],
    "isolated.txt": ["isolated", *_LANGUAGE, "--lm-weight", "6", "--nbest", "2", "--set", "short_list=20"],
    "times.ctm": ["align", "--lexicon", "small.dict", "--text", "audio/text", "--phones"],
    "loose.jsonl": ["align", "--lexicon", "small.dict", "--text", "audio/text", "--loose"],
    "hits.txt": ["spot", "--lexicon", "small.dict", "--keywords", "keywords", "--threshold", "0.1"],
}


def lay_out_audio(folder):
    (audio := folder / "audio").mkdir()
    for name in RECORDINGS:
        shutil.copy(SAMPLE, path := audio / f"{name}.flac")
        os.utime(path, ns=(_TIME_STAMP, _TIME_STAMP))
    (folder / "keywords").write_text("big news\nhow could\n")
    (audio / "text").write_text("".join(f"{name} {SAMPLE_TEXT}\n" for name in RECORDINGS))


def read_model(folder, model, **options):
    """Return a checkpoint's words for the sample, and a few of its scores."""
    recognizer = torchdecode.Recognizer.load(model, lm=folder / "small.arpa", **options)
    scores, _ = recognizer.model(*load_samples())
    rows, columns = (size // 3 for size in scores.shape[1:])
    return {"text": recognizer.transcribe(SAMPLE)[0].text, "numbers": scores[0, ::rows, ::columns].flatten().tolist()}


def read_all(folder):
    """Return {file: a text and some numbers that depend on its content}."""
    read = {f"{kind}.safetensors": read_model(folder, folder / f"{kind}.safetensors") for kind in CHECKPOINTS}
    read["speaker.safetensors"] = read_model(
        folder, folder / "diagonal.safetensors", adaptation=folder / "speaker.safetensors"
    )
    read["en-us-speaker.safetensors"] = read_model(
        folder, "en-us", lexicon=folder / "small.dict", adaptation=folder / "en-us-speaker.safetensors"
    )
    if (head := folder / "head.safetensors").exists():
        read[head.name] = read_model(folder, head)
    lm = torchdecode.LanguageModel.load(folder / "ngram.safetensors")
    sentences = (SAMPLE_TEXT, "the big day", "not the news")
    read["ngram.safetensors"] = {"text": "", "numbers": [lm.perplexity([one]).perplexity for one in sentences]}
    best = torchdecode.read_graph(folder / "lattice.slf").nbest(5)
    read["lattice.slf"] = {"text": "\n".join(one.text for one in best), "numbers": [one.score for one in best]}
    return read


def load_json(path):
    return json.loads(path.read_text())
