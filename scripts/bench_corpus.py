"""A folder of speech with its scores in memory, and tables of results, for the benchmarks that compare searches."""

import argparse
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import kaldialign
import numpy as np
import torch
from torch import Tensor

from torchdecode import Decoder, Recognizer, Transcript, word_errors
from torchdecode.audio.pieces import cut_into_pieces
from torchdecode.audio.read import audio_blocks
from torchdecode.audio.sources.find import find_audio
from torchdecode.base.defaults import DEFAULT
from torchdecode.results.files.transcripts import read_texts

STRAY_SENTENCES = """\
the parcel comes on friday
please water the plants
my bicycle needs a new chain
how long does the rice take
we are out of coffee again
turn the heating down a little
is there a bus to the airport
remind me to pay the rent
"""


class Recording(NamedTuple):
    file: Path
    said: str
    scores: Tensor  # (1, frame, column)

    def edits(self, heard: str) -> dict[str, int]:
        return dict(kaldialign.edit_distance(self.said.split(), heard.lower().split()))

    def right(self, words: Iterable[str]) -> list[bool]:
        pairs = kaldialign.align(self.said.split(), [word.lower() for word in words], "")
        return [said == heard for said, heard in pairs if heard]


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    cells = [[f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)) for row in cells)
    print("", title, *lines, sep="\n", flush=True)


def rare_word_errors(
    said: Mapping[str, str], heard: Mapping[str, str], rare: Mapping[str, Collection[str]]
) -> tuple[int, int]:
    """Return the errors on listed words that were said or inserted, and the others, as in Le and others (2021)."""
    wrong = [step for step in word_errors(said, heard, normalise=True).steps if step.said != step.heard]
    on_rare = sum((step.said or step.heard) in rare[step.recording] for step in wrong)
    return on_rare, len(wrong) - on_rare


def _effort(decoder: Decoder, scores: Tensor) -> tuple[int, float]:
    stats = decoder.decode(scores)[0].stats
    return stats.paths_extended, stats.search_seconds


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        torch.set_num_threads(1)
        self.arguments = arguments
        self.model = Recognizer.load(arguments.model).model
        texts = read_texts(arguments.folder / "text")
        files = {file.stem: file for file in find_audio(arguments.folder)}
        self.recordings = [Recording(files[name], texts[name].lower(), self._score(files[name])) for name in texts]
        self.words = sum(len(text.split()) for text in texts.values())

    @torch.inference_mode()
    def _score(self, file: Path) -> Tensor:
        """Take the audio as `transcribe` does, so that the errors are the command's."""
        rate = self.model.sample_rate
        pieces = cut_into_pieces(audio_blocks(file, None, rate), rate)
        batches = (self.model.score_lazily([piece.samples]) for piece in pieces)
        return torch.cat([block for batch in batches for block in batch.blocks(batch.frames)], dim=1)

    def decoder(self, **settings: Any) -> Decoder:
        decoder = Recognizer.load(self.arguments.model, lm=settings.pop("lm", DEFAULT), **settings).decoder
        decoder.decode(self.recordings[0].scores[:, :50].flip(1), nbest=2)  # Loads the kernels.
        return decoder

    def decode(self, nbest: int = 1, **settings: Any) -> list[Transcript]:
        decoder = self.decoder(**settings)
        return [decoder.decode(one.scores, nbest=nbest)[0] for one in self.recordings]

    def wer(self, heard: Sequence[Iterable[str]], step: int = 1) -> float:
        """Judge each recording by the best of its texts. A step of 2 leaves the odd lines, which are held out."""
        pairs = list(zip(self.recordings, heard, strict=True))[::step]
        errors = sum(min(one.edits(text)["total"] for text in texts) for one, texts in pairs)
        return 100 * errors / sum(len(one.said.split()) for one, _ in pairs)

    def wers(self, results: Sequence[Transcript]) -> list[float]:
        return [self.wer([[result.text] for result in results], step) for step in (1, 2)]

    def effort_by_length(self, **settings: Any) -> None:
        """A long recording and its parts take turns, so that a drift in the machine's speed hits them alike."""
        decoder = self.decoder(**settings)
        scores = [one.scores for one in self.recordings]
        longer: dict[str, list[Sequence[int]]] = {
            "ten recordings joined": [range(first, first + 10) for first in range(0, len(scores) - 9, 10)],
            "one repeated ten times": [[item] * 10 for item in range(len(scores))[:10]],
        }
        ratios = []
        for name, groups in longer.items():
            joined, apart = np.zeros((2, 2))
            for group in groups:
                joined += _effort(decoder, torch.cat([scores[item] for item in group], dim=1))
                apart += np.mean([_effort(decoder, scores[item]) for item in set(group)], axis=0)
            ratios.append((name, *(joined / apart).tolist()))
        table("Effort at ten times the length", ("", "times the paths", "times the search time"), ratios)
