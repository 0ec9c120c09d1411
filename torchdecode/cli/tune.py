"""torchdecode tune"""

import typer

import torchdecode
from torchdecode.base.defaults import DEFAULT
from torchdecode.base.errors import FileError
from torchdecode.base.files.ids import text_id
from torchdecode.base.startup import collector_paused
from torchdecode.cli import console, settings
from torchdecode.cli.inputs import Device, Folder, Lexicon, Model, Text
from torchdecode.results.files.transcripts import read_texts


def tune(
    context: typer.Context,
    folder: Folder,
    *,
    text: Text = None,
    model: Model = DEFAULT,
    lexicon: Lexicon = None,
    lm: settings.Lm = None,
    device: Device = "cpu",
    lm_weight: settings.LmWeight = None,
    word_bonus: settings.WordBonus = None,
    unknown_cost: settings.UnknownCost = None,
    beam: settings.Beam = None,
    word_beam: settings.WordBeam = None,
    token_beam: settings.TokenBeam = None,
    max_hypotheses: settings.MaxHypotheses = None,
) -> None:
    """Find the LM weight, word bonus and unknown-word cost with the fewest errors, starting from those given."""
    from torchdecode.audio.sources import find_sources, text_beside

    text, failed = text or text_beside(folder), False
    references, found = read_texts(text), find_sources(folder)
    files = {name: source for source in found if (name := text_id(source.id)) in references}
    if not any(references[name].split() for name in files):
        raise FileError(text, f"it has no words for any of the {len(found)} recordings in {folder}")
    if len(files) < len(found):
        console.warn(f"{text} lacks {len(found) - len(files)} of the {len(found)} recordings, which are left out")
    with collector_paused():
        from torchdecode.training import tune as tuning

        given = settings.given_settings(context)
        recognizer = torchdecode.Recognizer.load(
            model, lexicon=lexicon, lm=lm, engine="compiled", device=device, **given
        )
    scores = {}
    for name, file in console.with_progress(files.items(), len(files), "Scoring"):
        try:
            scores[name] = tuning.score_once(recognizer.model, file)
        except FileError as error:
            console.report(error)
            failed = True

    def describe(trial: tuning.Trial) -> str:
        flags = " ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in trial.settings.items())
        return f"WER {trial.errors.wer:.2f} with {flags}"

    texts = {name: references[name] for name in scores}
    before, after = tuning.tune(
        recognizer.decoder, given, scores, texts, lambda trial: console.show_step(describe(trial))
    )
    print(f"before: {describe(before)}\nafter:  {describe(after)}")
    raise typer.Exit(failed)
