"""From recordings, their text and a lexicon to an acoustic model."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from torchdecode.acoustic.features.front_end import FrontEnd, FrontEndOptions
from torchdecode.acoustic.hmm.checkpoint import write_checkpoint
from torchdecode.acoustic.hmm.topology import SILENCE
from torchdecode.acoustic.hmm.trained import TrainedModel
from torchdecode.acoustic.hmm.tying import MOST_PHONES
from torchdecode.audio.sources import find_sources, text_beside
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.base.storage.arrays import check_output
from torchdecode.base.storage.cache import digest, source_digest
from torchdecode.language.lexicon.entries import Lexicon
from torchdecode.language.lexicon.files import read_own_lexicon
from torchdecode.language.lexicon.look_up import warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.results.records import Round
from torchdecode.training.corpus import Corpus, Track, UntiedTopology, load_corpus, pair_up, untracked
from torchdecode.training.keywords import TrainSettings
from torchdecode.training.options import TrainOptions
from torchdecode.training.recipe import Recipe, front_end_for, scale_for
from torchdecode.training.resume import SavedRounds


def train(
    folder: PathLike,
    lexicon: PathLike,
    output: PathLike,
    *,
    text: PathLike | None = None,
    device: str | torch.device = "cpu",
    on_round: Callable[[Round], object] | None = None,
    **settings: Unpack[TrainSettings],
) -> None:
    """Write a checkpoint to `output`. If an earlier call was cut short, go on from its last round.

    text: the transcripts, by default the folder's file `text`. A manifest can take the place of both.
    settings: emissions, front_end, states, gaussians, rounds, vary_speed and sample_rate.
    """
    Trainer(folder, lexicon, output, device, settings).run(text, on_round or (lambda _: None), untracked)


class Trainer:
    def __init__(
        self,
        folder: PathLike,
        lexicon: PathLike,
        output: PathLike,
        device: str | torch.device,
        settings: Mapping[str, Any],
    ) -> None:
        names = list(TrainOptions.settings())
        if unknown := sorted(set(settings) - set(names)):
            raise ArgumentError(f"{unknown[0]} is not a setting for training: {', '.join(names)} are")
        self._options = TrainOptions(**settings)
        self._device = find_device(device)
        self._folder = Path(folder)
        self._output = check_output(output)
        self._lexicon_path = locate(lexicon, "lexicon")
        if not self._folder.exists():
            raise FileError(folder, "no such folder")
        phones, entries = read_own_lexicon(self._lexicon_path, also=[SILENCE])
        if len(phones) > MOST_PHONES:
            raise FileError(self._lexicon_path, f"it has {len(phones)} phones, and the limit is {MOST_PHONES}")
        self._phones = tuple(phones)
        self._lexicon = Lexicon.of(entries)

    @torch.inference_mode()
    def run(self, text: PathLike | None, on_round: Callable[[Round], object], track: Track) -> None:
        front_end = front_end_for(self._options)
        corpus = self._read_corpus(Path(text or text_beside(self._folder)), front_end, track)
        recipe = Recipe(corpus, self._phones, self._options, self._device)
        key = digest(corpus.key, repr((self._options, self._phones)), source_digest("."))
        saved = SavedRounds(self._output, key)
        done, hmms = saved.load() or (0, recipe.flat_start())

        steps = recipe.steps()
        for number, step in enumerate(steps[done:], done + 1):
            states = len(hmms.tying.phone)
            gaussians = hmms.emissions.gaussian_count
            hmms, likelihood = step.run(hmms)
            saved.save(number, hmms)
            on_round(Round(number, len(steps), step.stage, states, gaussians, likelihood))
        model = TrainedModel(front_end, self._phones, hmms, scale_for(self._options))
        write_checkpoint(self._output, model, self._lexicon.arrays)
        saved.remove()

    def _read_corpus(self, text: Path, front_end: FrontEndOptions, track: Track) -> Corpus:
        topology = UntiedTopology.of(self._phones)
        recordings = pair_up(find_sources(self._folder), text, Pronouncer(topology, self._lexicon))
        tracked = track(recordings, len(recordings), "Reading")
        corpus = load_corpus(tracked, topology, FrontEnd(front_end).to(self._device), self._options.speeds)
        if corpus is None:
            raise FileError(self._folder, "none of its recordings can be used")
        if unheard := [self._phones[phone] for phone in np.setdiff1d(range(len(self._phones)), corpus.untied.phone)]:
            warn_of_words(f"{self._lexicon_path}: no text has these phones, so they are not trained", unheard)
        return corpus
