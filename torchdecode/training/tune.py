"""Finds the weights that give the fewest word errors on scores that were computed once."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from torchdecode.acoustic.model import AcousticModel, Frames
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.audio.pieces import Piece, cut_into_pieces
from torchdecode.audio.read import audio_blocks, load_audio
from torchdecode.audio.sources import find_sources, text_beside
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import FileError, warn
from torchdecode.base.files.ids import text_id
from torchdecode.language.lm.model import LanguageModel
from torchdecode.recognition.config import Config
from torchdecode.recognition.recognizer import load_parts
from torchdecode.results.files.transcripts import read_texts
from torchdecode.results.stitching import DecodedPiece, RecordingStitcher
from torchdecode.scoring.counts import WordErrors
from torchdecode.scoring.wer import word_errors
from torchdecode.search.choice import new_search, options_for
from torchdecode.search.core.handover import blocks_on_cpu
from torchdecode.search.core.result import Request
from torchdecode.search.core.search import Search
from torchdecode.search.options import BeamOptions
from torchdecode.search.setting_types import SearchSettings
from torchdecode.training.corpus import Track, untracked

_ROUNDS = 3  # Each halves the steps.
_MOST_MOVES = 12  # In a round.


@dataclass(frozen=True, kw_only=True)
class Trial:
    settings: dict[str, Any]  # Keywords for `Recognizer.load`.
    errors: WordErrors


@dataclass(frozen=True, kw_only=True)
class Tuning:
    before: Trial  # With the settings that it began from.
    after: Trial  # With the best that it found.
    failures: dict[str, FileError]  # The recordings that could not be read, by id.


def tune(
    folder: PathLike,
    *,
    text: PathLike | None = None,
    model: PathLike = DEFAULT,
    encoder: PathLike | None = None,
    language: str | None = None,
    lexicon: PathLike | None = None,
    lm: PathLike | LanguageModel | None = None,
    device: str | torch.device = "cpu",
    on_trial: Callable[[Trial], object] | None = None,
    **settings: Unpack[SearchSettings],
) -> Tuning:
    """Find the LM weight, word bonus and unknown-word cost with which the beam search makes the fewest errors.

    text: the transcripts, by default the folder's file `text`. A manifest can take the place of both.
    settings: where to start from, and others to hold fixed. Beams that are not among them follow the weights.

    The rest is as for `Recognizer.load`.
    """
    config = Config(
        model=model, encoder=encoder, language=language, lexicon=lexicon, lm=lm, device=device, settings=settings
    )
    tuner = Tuner(folder, text, config)
    failures = dict(tuner.score(untracked))
    before, after = tuner.search(on_trial or (lambda _: None))
    return Tuning(before=before, after=after, failures=failures)


@torch.inference_mode()
def score_once(model: AcousticModel, path: Path | Source) -> ScoreBatch:
    """Return all of a recording's scores, on the CPU."""
    batch = model.score_lazily([load_audio(path, None, model.sample_rate)])
    blocks = [torch.from_numpy(block.copy()) for _, block in blocks_on_cpu(batch)]
    return ScoreBatch(torch.cat(blocks, dim=1), batch.lengths) if blocks else batch


def compass_search(
    cost: Callable[[dict[str, float]], float], start: Mapping[str, float], steps: Mapping[str, float]
) -> dict[str, float]:
    """Step along each setting, either way, for as long as that lowers the cost. Then do so with smaller steps."""
    costs: dict[tuple[float, ...], float] = {}

    def cached_cost(point: dict[str, float]) -> float:
        key = tuple(point.values())
        if key not in costs:
            costs[key] = cost(point)
        return costs[key]

    best = dict(start)
    for _ in range(_ROUNDS):
        for _ in range(_MOST_MOVES):
            neighbours = [
                best | {name: round(best[name] + sign * steps[name], 6)} for name in steps for sign in (-1, 1)
            ]
            rival = min([best, *neighbours], key=cached_cost)  # Among equals, it stays.
            if rival is best:
                break
            best = rival
        steps = {name: step / 2 for name, step in steps.items()}
    return best


class Tuner:
    """Run `score` to its end, and then `search`."""

    def __init__(self, folder: PathLike, text: PathLike | None, config: Config) -> None:
        self._folder = Path(folder)
        self._references, self._sources = _pair_up(self._folder, Path(text or text_beside(self._folder)))
        self._given = config.settings
        self._model, self._decoder = load_parts(dataclasses.replace(config, search=config.search or BeamOptions.SEARCH))
        self._frames: dict[str, list[tuple[Frames, Piece]]] = {}

    def score(self, track: Track) -> Iterator[tuple[str, FileError]]:
        """Keep every recording's scores, and yield the id and the error of each that cannot be read."""
        for name, source in track(self._sources.items(), len(self._sources), "Scoring"):
            try:
                self._frames[name] = self._heard(source)
            except FileError as error:
                yield name, error
        if not self._frames:
            raise FileError(self._folder, "none of its recordings can be read")

    def search(self, on_trial: Callable[[Trial], object]) -> tuple[Trial, Trial]:
        """Return the first trial and the best."""
        trials: list[Trial] = []

        def count_errors(settings: dict[str, float]) -> float:
            if settings.get("lm_weight", 0) < 0:
                return math.inf
            trials.append(self._try(settings))
            on_trial(trials[-1])
            return trials[-1].errors.errors

        steps = self._first_steps()
        options = self._decoder.options
        start = {name: getattr(options, name) for name in steps}
        for name in ("spelling_weight", "max_temperature"):  # Giving the weights would set these back to 1.
            if getattr(options, name) != 1:
                start[name] = getattr(options, name)
        best = compass_search(count_errors, start, steps)
        return trials[0], next(trial for trial in trials if trial.settings == best)

    def _try(self, settings: dict[str, float]) -> Trial:
        space = self._decoder.space
        options = options_for(space, self._model.profile, BeamOptions.SEARCH, {**self._given, **settings})
        search = new_search(space, options, "auto")
        texts = {name: self._text(search, pieces) for name, pieces in self._frames.items()}
        references = {name: self._references[name] for name in texts}
        return Trial(settings=settings, errors=word_errors(references, texts))

    @torch.inference_mode()
    def _heard(self, source: Source) -> list[tuple[Frames, Piece]]:
        """A model that gives scores takes a recording whole, and a transducer takes it in pieces."""
        model = self._model
        if not model.profile.own_searches:
            return [(score_once(model, source), Piece(np.zeros(0, np.float32), 0.0, 0.0))]
        blocks = audio_blocks(source, None, model.sample_rate)
        pieces = cut_into_pieces(blocks, model.sample_rate, model.profile.piece_seconds)
        return [(model.score_lazily([piece.samples]), piece) for piece in pieces]

    @torch.inference_mode()
    def _text(self, search: Search, pieces: list[tuple[Frames, Piece]]) -> str:
        stitcher = RecordingStitcher(1, keeps_graphs=False)
        for frames, piece in pieces:
            stitcher.add(DecodedPiece(search.decode(frames, Request(self._model.frame_seconds))[0], *piece[1:]))
        return stitcher.transcript().text

    def _first_steps(self) -> dict[str, float]:
        """Leave out the settings that can have no effect."""
        space = self._decoder.space
        steps = dict(self._model.profile.tuning_steps)
        if not space.lm.has_words:
            steps.pop("lm_weight", None)
        has_vocabulary = space.lm.has_words or space.pronouncer.lexicon is not None
        if self._decoder.options.unknown_cost == math.inf or not has_vocabulary:
            steps.pop("unknown_cost", None)
        return steps


def _pair_up(folder: Path, text: Path) -> tuple[dict[str, str], dict[str, Source]]:
    """Return the references, and the recordings that have one, by id."""
    references = read_texts(text)
    found = find_sources(folder)
    sources = {text_id(source.id): source for source in found if text_id(source.id) in references}
    if not any(references[name].split() for name in sources):
        raise FileError(text, f"it has no words for any of the {len(found)} recordings in {folder}")
    if len(sources) < len(found):
        message = f"{text} lacks {len(found) - len(sources)} of the {len(found)} recordings, which are left out"
        warn(message)
    return references, sources
