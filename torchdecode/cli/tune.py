"""torchdecode tune"""

import typer

from torchdecode.cli import console
from torchdecode.cli.flags import config_flags, search_flags
from torchdecode.cli.options import Folder, Text
from torchdecode.recognition.config import Config
from torchdecode.search.options import BeamOptions

_WEIGHTS = ("lm_weight", "word_bonus", "unknown_cost", "spelling_weight", "max_temperature")
_FLAGS = (*_WEIGHTS, "beam", "word_beam", "token_beam", "max_hypotheses")


@search_flags(BeamOptions.settings(), _FLAGS)
@config_flags("lm")
def tune(
    folder: Folder,
    *,
    text: Text = None,
    config: Config,
) -> None:
    """Find the LM weight, word bonus and unknown-word cost with the fewest errors, starting from those given."""
    from torchdecode.training.tune import Trial, Tuner

    tuner = Tuner(folder, text, config)
    failed = False
    for _, error in tuner.score(console.with_progress):
        console.report(error)
        failed = True

    def describe(trial: Trial) -> str:
        flags = " ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in trial.settings.items())
        return f"WER {trial.errors.wer:.2f} with {flags}"

    before, after = tuner.search(lambda trial: console.show_step(describe(trial)))
    print(f"before: {describe(before)}\nafter:  {describe(after)}")
    raise typer.Exit(failed)
