"""From recordings, their text and a lexicon to an acoustic model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from torchdecode.acoustic.features.front_end import FrontEnd, FrontEndOptions
from torchdecode.acoustic.hmm.checkpoint import pack_hmms, unpack_hmms, write_checkpoint
from torchdecode.acoustic.hmm.trained import TrainedModel
from torchdecode.acoustic.hmm.tying import DEPTH
from torchdecode.acoustic.neural import checkpoint as neural
from torchdecode.acoustic.neural.int8.layers import use_int8
from torchdecode.acoustic.neural.load import new_encoder
from torchdecode.audio.sources import find_sources, text_beside
from torchdecode.base.defaults import DEFAULT, PathLike, locate
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.kernels.gpu import find_training_device
from torchdecode.base.storage.arrays import check_output
from torchdecode.base.storage.cache import digest, source_digest
from torchdecode.language.lexicon.look_up import warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.results.records import Round
from torchdecode.training.corpus import (
    Corpus,
    Prepared,
    Track,
    TrainingLexicon,
    UntiedTopology,
    pair_up,
    prepare,
    untracked,
)
from torchdecode.training.neural.examples import ExampleStore
from torchdecode.training.neural.recipe import HeadRecipe
from torchdecode.training.options import GAUSSIAN, NEURAL, TrainOptions
from torchdecode.training.recipe import Recipe, front_end_for, scale_for
from torchdecode.training.resume import SavedRounds
from torchdecode.training.setting_types import TrainSettings
from torchdecode.training.tree import Untied

OnRound = Callable[[Round], object]


def train(
    folder: PathLike,
    lexicon: PathLike | None,
    output: PathLike,
    *,
    encoder: PathLike | None = None,
    text: PathLike | None = None,
    device: str | torch.device = "cpu",
    on_round: OnRound | None = None,
    **settings: Unpack[TrainSettings],
) -> None:
    """Write a checkpoint to `output`. If an earlier call was cut short, go on from its last round.

    encoder: Whisper, Parakeet or wav2vec2, by hub name or folder, to train a head on. Otherwise the model is Gaussian.
    lexicon: with an encoder it may be None, and letters are then the phones.
    text: the transcripts, by default the folder's file `text`. A manifest can take the place of both.
    settings: states, rounds and vary_speed; emissions, front_end, gaussians and sample_rate without an encoder; layers,
        copies and epochs with one.
    """
    trainer = Trainer(folder, lexicon, output, encoder=encoder, text=text, device=device, settings=settings)
    trainer.run(on_round or (lambda _: None), untracked)


class Trainer:
    def __init__(
        self,
        folder: PathLike,
        lexicon: PathLike | None,
        output: PathLike,
        *,
        encoder: PathLike | None,
        text: PathLike | None,
        device: str | torch.device,
        settings: Mapping[str, Any],
    ) -> None:
        if lexicon is None and encoder is None:
            raise ArgumentError("a Gaussian model needs a lexicon; only with an encoder can letters be the phones")
        self._options = TrainOptions.for_model(GAUSSIAN if encoder is None else NEURAL, settings)
        self._encoder = encoder
        self._device = find_training_device(device)
        self._folder = Path(folder)
        self._output = check_output(output)
        if not self._folder.exists():
            raise FileError(folder, "no such folder")
        self._text = Path(text or text_beside(self._folder))
        self._has_default_lexicon = lexicon == DEFAULT
        if lexicon is None:
            self._lexicon = TrainingLexicon.from_spellings(self._text)
        else:
            self._lexicon = TrainingLexicon.read(locate(lexicon, "lexicon"))

    def run(self, on_round: OnRound, track: Track) -> None:
        if self._encoder is None:
            self._train_gaussians(on_round, track)
        else:
            self._train_head(self._encoder, on_round, track)

    @torch.inference_mode()
    def _train_gaussians(self, on_round: OnRound, track: Track) -> None:
        front_end = front_end_for(self._options)
        prepared, untied = self._read(front_end, track, DEPTH, self._options.speeds)
        recipe = Recipe(Corpus.of(prepared, untied, self._device), self._lexicon.phones, self._options, self._device)
        saved = self._saved_rounds(prepared)
        del prepared  # The corpus holds their features now.
        done, hmms = saved.load(unpack_hmms) or (0, recipe.flat_start())

        steps = recipe.steps()
        for number, step in enumerate(steps[done:], done + 1):
            states = len(hmms.tying.phone)
            gaussians = hmms.emissions.gaussian_count
            hmms, likelihood = step.run(hmms)
            saved.save(number, pack_hmms(hmms))
            on_round(Round(number, len(steps), step.stage, states, gaussians, likelihood))
        model = TrainedModel(front_end, self._lexicon.phones, hmms, scale_for(self._options))
        write_checkpoint(self._output, model, self._lexicon.entries.arrays)
        saved.remove()

    @torch.inference_mode(False)
    def _train_head(self, name: PathLike, on_round: OnRound, track: Track) -> None:
        encoder = new_encoder(name, self._options.layers, self._device).to(self._device)
        use_int8(encoder)  # As it will be in use.
        front_end = front_end_for(dataclasses.replace(self._options, sample_rate=encoder.sample_rate))
        prepared, untied = self._read(front_end, track, neural.DEPTH, hop=encoder.hop)
        store = ExampleStore(self._output.with_name(f"{self._output.name}.features"), encoder, prepared, self._options)
        recipe = HeadRecipe(prepared, untied, self._lexicon.phones, store, self._options, track)
        saved = self._saved_rounds(prepared, encoder.identity.digest)
        done, _ = saved.load(recipe.unpack) or (0, None)

        steps = recipe.steps()
        for number, step in enumerate(steps[done:], done + 1):
            likelihood = recipe.run(step, seed=number)
            saved.save(number, recipe.pack())
            on_round(Round(number, len(steps), step.stage, len(recipe.tying.phone), 0, likelihood))
        lexicon = self._lexicon
        trained = neural.TrainedHead(
            encoder.identity, recipe.finished_head(), lexicon.phones, lexicon.of_letters, recipe.tying
        )
        neural.write_neural_checkpoint(
            self._output, trained, None if self._has_default_lexicon else lexicon.entries.arrays
        )
        saved.remove()
        store.remove()

    def _read(
        self,
        front_end: FrontEndOptions,
        track: Track,
        depths: int,
        speeds: Sequence[float] = (1.0,),
        hop: int | None = None,
    ) -> tuple[list[Prepared], Untied]:
        phones = self._lexicon.phones
        topology = dataclasses.replace(UntiedTopology.of(phones, depths), of_letters=self._lexicon.of_letters)
        recordings = pair_up(find_sources(self._folder), self._text, Pronouncer(topology, self._lexicon.entries))
        tracked = track(recordings, len(recordings), "Reading")
        prepared = list(prepare(tracked, topology, FrontEnd(front_end).to(self._device), speeds, hop))
        if not prepared:
            raise FileError(self._folder, "none of its recordings can be used")
        untied = topology.untied()
        if unheard := [phones[phone] for phone in np.setdiff1d(range(len(phones)), untied.phone)]:
            warn_of_words(f"{self._lexicon.path}: no text has these phones, so they are not trained", unheard)
        return prepared, untied

    def _saved_rounds(self, prepared: Sequence[Prepared], encoder: str = "") -> SavedRounds:
        settings = repr((self._options, self._lexicon.phones, encoder))
        return SavedRounds(self._output, digest(*(one.key for one in prepared), settings, source_digest(".")))
