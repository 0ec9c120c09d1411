"""A CTC model that hears exactly what a test says, so that every time is known."""

import numpy as np
import torch

from torchdecode import Aligner, Spotter
from torchdecode.acoustic.ctc.given import given_model

RATE = 16000
HOP = 320
LETTERS = ["<pad>", "|", *"abcdefghijklmnopqrstuvwxyz'"]
WORD_PAUSE = 10  # Frames: enough for long recordings to be cut there.
_TONE = np.sqrt(2) * np.sin(np.arange(HOP) * np.pi / 4)
_STEP = 0.01  # Of the level, from one token to the next.


class Speaker:
    """Each frame is a tone whose level is its token's number."""

    def __init__(self, tokens=LETTERS):
        self.tokens = tokens
        self.model = given_model(self._hear, tokens, RATE, None, None)

    def _hear(self, samples):
        frames = samples[:, : samples.shape[1] // HOP * HOP].unflatten(1, (-1, HOP))
        heard = (frames.std(dim=2, correction=0) / _STEP).round().long().clamp(max=len(self.tokens) - 1)
        return 12.0 * torch.nn.functional.one_hot(heard, len(self.tokens))

    def say(self, words):
        """Return samples, and each word's start. A word is a sequence of tokens."""
        columns, starts = [0] * WORD_PAUSE, []
        for word in words:
            starts.append(round(len(columns) * HOP / RATE, 6))
            for token in [*word, *["|"] * ("|" in self.tokens)]:
                columns += [self.tokens.index(token), 0]
            columns += [0] * WORD_PAUSE
        return np.outer(_STEP * np.array(columns), _TONE).ravel().astype(np.float32), starts

    def aligner(self, monkeypatch):
        monkeypatch.setattr("torchdecode.recognition.aligner.load_model", lambda *_: self.model)
        return Aligner.load()

    def spotter(self, monkeypatch, keywords, **options):
        monkeypatch.setattr("torchdecode.recognition.spotter.load_model", lambda *_: self.model)
        return Spotter.load(keywords, **options)


def random_words(seed, count):
    random = np.random.default_rng(seed)
    return ["".join(random.choice(LETTERS[2:-1], random.integers(3, 7))) for _ in range(count)]
