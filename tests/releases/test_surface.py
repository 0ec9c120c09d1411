"""A program written against a release keeps working. These tests only ever grow."""

import math

import pytest
import torch

import torchdecode
from tests.releases import surface
from tests.releases.stored import load_json
from tests.support import SAMPLE, SAMPLE_TEXT, load_samples, run

TOKENS = ["<pad>", "|", *"abcdefghijklmnopqrstuvwxyz"]

# A signature does not show what `**settings` takes, so that is listed here.
SHARED = {
    "lm_weight": 6,
    "word_bonus": -1,
    "beam": 120,
    "word_beam": math.inf,
    "graph_beam": 50,
    "max_hypotheses": math.inf,
    "lm_look_ahead": "unigram",
}
HMM = {"silence_cost": 4, "noise_cost": 20, "acoustic_look_ahead": False, "dividing_state": 1}
FILTERS = {"phoneme_beam": 90, "state_beam": 40, "state_path_beam": 100, "rank_step": 1}
FILTERS_OFF = {"phoneme_beam": math.inf, "state_beam": math.inf, "state_path_beam": math.inf, "rank_step": 0}
CTC = {"unknown_cost": 2, "token_beam": 8, "sum_alignments": False, "lm_weight": 0.5, "beam": 12}
SEARCHES = {
    "beam": {},
    "envelope": {"envelope_width": 50, "max_candidates": 50},
    "two-pass": {
        "boundary_frames": 3,
        "word_envelope": 50,
        "phone_envelope": 200,
        "block_frames": 30,
        "branch_ordering": False,
        "merging": True,
    },
}


# A default may give way to None, "choose for me", only where it decides the speed and not the result.
CHOSEN_BY_DEFAULT = {"batch_size=32 KEYWORD_ONLY": "batch_size=None KEYWORD_ONLY"}
FLAGS_CHOSEN_BY_DEFAULT = {f"torchdecode transcribe --{flag}": {"default": None} for flag in ("batch-size", "search")}
# Or where it picks the old default for every model that a release could load.
SEARCH_BY_MODEL = {"search='beam' KEYWORD_ONLY": "search=None KEYWORD_ONLY"}


def breaks(old, new):
    """Return why a call that fitted the old parameters may not fit the new, if it may not."""
    positional = [one for one in old if "POSITIONAL" in one]
    if new[: len(positional)] != positional:
        return "the positional parameters changed"
    named = [CHOSEN_BY_DEFAULT.get(one, one) for one in old if not one.startswith("**")]
    if missing := [one for one in named if one not in new and SEARCH_BY_MODEL.get(one) not in new]:
        return f"{missing[0]} is gone"
    if len(named) < len(old) and not any(one.startswith("**") for one in new):
        return "its other keywords are gone"
    if required := [one for one in new if one not in old and "=" not in one and not one.startswith("*")]:
        return f"{required[0]} is new, and has no default"
    return None


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        (["a POSITIONAL_OR_KEYWORD", "b=1 KEYWORD_ONLY", "c=2 KEYWORD_ONLY", "**more VAR_KEYWORD"], False),
        (["c=2 POSITIONAL_OR_KEYWORD", "a POSITIONAL_OR_KEYWORD", "b=1 KEYWORD_ONLY", "**rest VAR_KEYWORD"], True),
        (["a POSITIONAL_OR_KEYWORD", "b=2 KEYWORD_ONLY", "**rest VAR_KEYWORD"], True),
        (["a POSITIONAL_OR_KEYWORD", "b=1 KEYWORD_ONLY", "c KEYWORD_ONLY", "**rest VAR_KEYWORD"], True),
        (["a POSITIONAL_OR_KEYWORD", "b=1 KEYWORD_ONLY"], True),
    ],
)
def test_the_comparison_notices_a_break(new, is_broken):
    assert bool(breaks(["a POSITIONAL_OR_KEYWORD", "b=1 KEYWORD_ONLY", "**rest VAR_KEYWORD"], new)) == is_broken


def test_every_name_and_argument_is_kept(release):
    today = surface.describe_python()
    for name, parameters in load_json(release / "python.json").items():
        assert name in today
        assert parameters is None or not breaks(parameters, today[name]), (name, breaks(parameters, today[name]))


def test_every_command_and_flag_is_kept(release):
    released, today = load_json(release / "commands.json"), surface.describe_commands()
    for name, old in released.items():
        old |= FLAGS_CHOSEN_BY_DEFAULT.get(name, {})
        assert set(old["choices"]) <= set(today[name]["choices"]), name
        assert today[name]["required"] <= old["required"], name
        assert [today[name][key] for key in ("takes", "several", "default")] == [
            old[key] for key in ("takes", "several", "default")
        ], name
    commands = {name.rpartition(" ")[0] for name in released}
    added = {name: new for name, new in today.items() if name not in released and name.rpartition(" ")[0] in commands}
    assert not [name for name, new in added.items() if new["required"]]


@pytest.mark.parametrize("search", SEARCHES)
def test_the_settings_of_an_hmm_are_kept(small, search):
    settings = SHARED | HMM | (FILTERS_OFF if search == "envelope" else FILTERS) | SEARCHES[search]
    recognizer = torchdecode.Recognizer.load(search=search, **small, **settings)
    assert recognizer.transcribe(SAMPLE)[0].text == SAMPLE_TEXT
    decoder = torchdecode.Decoder.hmm(search=search, **small, **settings)
    assert decoder.decode(*recognizer.model(*load_samples()))[0].text == SAMPLE_TEXT
    flags = [f"--{name}={path}" for name, path in small.items()] + ["--search", search, "--max-hypotheses=900"]
    for name, value in settings.items():
        has_flag = name.endswith(("_cost", "_weight", "_bonus")) or name in ("beam", "word_beam", "graph_beam")
        if name != "max_hypotheses":
            flags += [f"--{name.replace('_', '-')}={value}"] if has_flag else ["--set", f"{name}={value}"]
    assert run("transcribe", SAMPLE, *flags) == (0, f"{SAMPLE.stem} {SAMPLE_TEXT}\n", [])


@pytest.mark.parametrize("search", SEARCHES)
def test_the_settings_of_a_ctc_model_are_kept(small, search):
    settings = SHARED | CTC | SEARCHES[search] | {"sum_alignments": search == "beam"}
    logits = 20 * torch.eye(len(TOKENS))[[TOKENS.index(letter) for letter in "big|news"]]
    decoder = torchdecode.Decoder.ctc(TOKENS, lm=small["lm"], search=search, **settings)
    assert decoder.decode(logits[None])[0].text == "big news"
    decoder = torchdecode.Decoder.ctc(TOKENS, grammar=["big news"], search=search, tolerance=2)
    assert decoder.decode(logits[None])[0].text == "big news"


def has(thing, names):
    return not [name for name in names.split() if not hasattr(thing, name)]


def test_the_fields_of_results_are_kept(small, tmp_path):
    """These types were released without a name to import."""
    recognizer = torchdecode.Recognizer.load(**small)
    assert isinstance(recognizer.model, torch.nn.Module) and isinstance(recognizer.decoder, torchdecode.Decoder)
    (transcript,) = recognizer.transcribe(SAMPLE)
    assert has(transcript.stats, "frames skipped_frames search_seconds capped_frames overflow_frames paths_extended")
    assert has(transcript.stats, "states_per_frame nodes_per_frame histories_per_frame word_ends_per_frame")
    arcs = ("source", "target", "word", "acoustic", "lm", "pronunciation", "penalty")
    assert transcript.graph.arcs.dtype.names[: len(arcs)] == arcs

    stream = recognizer.stream(16000)
    assert has(stream.feed(piece=load_samples()[0][0]), "ended stable guess")
    assert has(stream.finish(), "ended stable guess")
    summary = torchdecode.run_job(SAMPLE, tmp_path / "out.txt", hotwords=["big news"], nbest=2, **small)
    assert has(summary, "recordings finished resumed failures audio_seconds seconds")

    word = torchdecode.Aligner.load(lexicon=small["lexicon"]).align(SAMPLE, SAMPLE_TEXT).words[0]
    assert has(word, "word start end known phones") and has(word.phones[0], "phone start end")
    settings = {"rough_score": "minimum", "short_list": 5, "max_extensions": 1000}
    isolated = torchdecode.IsolatedRecognizer.load(lexicon=small["lexicon"], **settings)
    assert has(isolated.transcribe(SAMPLE)[0].words[0].candidates[0], "word score")
    assert has(torchdecode.pronounce("big", lexicon=small["lexicon"])[0], "word phones guessed")

    errors = torchdecode.word_errors({"a": "big news"}, {"a": "news"})
    assert has(errors, "wer errors words recordings substitutions deletions insertions")
    perplexity = torchdecode.LanguageModel.load(small["lm"]).perplexity([SAMPLE_TEXT])
    assert has(perplexity, "perplexity sentences words unknown_words score")
    assert has(torchdecode.FileError("a", "b", 1), "path cause line")


def test_the_settings_of_training_are_kept(small, tmp_path):
    (tmp_path / SAMPLE.name).symlink_to(SAMPLE)
    (tmp_path / "text").write_text(f"{SAMPLE.stem} {SAMPLE_TEXT}\n")
    settings = {"emissions": "diagonal", "front_end": "mfcc", "states": 1, "gaussians": 1, "rounds": 1}
    settings |= {"vary_speed": False, "sample_rate": 8000}
    rounds = []
    torchdecode.train(tmp_path, small["lexicon"], tmp_path / "out.safetensors", on_round=rounds.append, **settings)
    assert has(rounds[0], "number total stage states gaussians log_likelihood")
