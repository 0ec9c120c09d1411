"""Run CTC decoders on simulated scores of word pieces, one recording at a time on one thread.

    python scripts/bench_pieces.py FOLDER TEXT --arpa FILE --binary FILE [--sizes 1024 5000]

The pieces are SentencePiece's, trained on TEXT, and the scores say the sentences in FOLDER's `text` file. They serve to
compare speeds: the errors only show that each decoder does its work. All are tuned, and timed as in bench_ctc.py.
"""

import argparse
import difflib
import io
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import sentencepiece
import torch
from ctc_entrants import OURS, OURS_WITH_BINARY, PEERS, Decoders
from ctc_race import Corpus, add_arguments, compare, tuned

from torchdecode.acoustic.ctc.profile import CTC_PROFILE, PLAIN_WEIGHTS
from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.base.files.text import read_lines
from torchdecode.results.files.transcripts import read_texts

BLANK = 0
FRAME_SECONDS = 0.04
FRAMES_PER_LETTER = 1.6  # As in LibriSpeech.
TRAINING_SENTENCES = 100_000
# Logits are Gaussian noise, with a peak for the blank or for the piece that is said.
NOISE = 1.5
PEAK = 16.0
RIVALS = 3  # The pieces that look most like the one that is said,
RIVAL_LAG = (7.0, 4.0)  # and the mean and the deviation of how far each lies behind it.


def train_pieces(text: Path, size: int) -> sentencepiece.SentencePieceProcessor:
    sentences = (line.lower() for _, line in islice(read_lines(text), TRAINING_SENTENCES))
    special: dict[str, Any] = {"pad_id": BLANK, "unk_id": 1, "bos_id": -1, "eos_id": -1}
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=sentences, model_writer=model, vocab_size=size, character_coverage=1, minloglevel=2, **special
    )
    return sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())


def simulate(texts: dict[str, str], pieces: sentencepiece.SentencePieceProcessor, names: list[str]) -> Corpus:
    random = np.random.default_rng(0)
    said = {name: pieces.encode(text.lower()) for name, text in texts.items()}
    rivals = {
        piece: pieces.piece_to_id(difflib.get_close_matches(names[piece], names, 1 + RIVALS, 0)[1:])
        for piece in set().union(*said.values())
    }
    scores = {}
    for name, own in said.items():
        frames = max(round(FRAMES_PER_LETTER * len(texts[name])), 2 * len(own) + 1)
        logits = random.normal(0, NOISE, (frames, len(names)))
        logits[:, BLANK] += PEAK
        for frame, piece in zip(np.linspace(1, frames - 2, len(own)).astype(int), own, strict=True):
            logits[frame, [BLANK, *rivals[piece]]] = PEAK - random.normal(*RIVAL_LAG, 1 + RIVALS)
            logits[frame, piece] = PEAK
        scores[name] = torch.from_numpy(logits).float().log_softmax(dim=1)[None]
    return Corpus(f"{len(names)} pieces", texts, scores, FRAME_SECONDS)


def run(arguments: argparse.Namespace, size: int) -> None:
    pieces = train_pieces(arguments.text, size)
    names = pieces.id_to_piece(list(range(size)))
    corpus = simulate(read_texts(arguments.folder / "text"), pieces, names)

    def spell(word: str) -> list[str]:
        own = pieces.encode(word)
        return [] if pieces.unk_id() in own else [names[piece] for piece in own]

    decoders = Decoders(Tokens.of(names, BLANK), spell, arguments.arpa, arguments.binary, arguments.out)
    entrants = {label: decoders.entrants()[label] for label in (OURS, OURS_WITH_BINARY, "greedy", *PEERS)}
    steps = CTC_PROFILE.tuning_steps
    entrants[OURS] = entrants[OURS]._replace(start={name: PLAIN_WEIGHTS[name] for name in steps}, steps=steps)
    compare(corpus, tuned(entrants, [corpus], arguments.arpa, arguments.out), arguments.repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("text", metavar="TEXT", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1024, 5000])
    add_arguments(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for size in arguments.sizes:
        run(arguments, size)


if __name__ == "__main__":
    main()
