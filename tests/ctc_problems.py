"""Tiny random CTC problems, and their answers by enumerating every alignment and every way to read its tokens."""

import itertools
import math
import statistics
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from tests.problems import NO_PRUNING, hotword_boost, ngram_score, random_ngrams, to_arpa
from torchdecode import Decoder
from torchdecode.search.space.speller import LetterModel

STYLES = {
    "letters": ["a", "b", "|"],
    "sentencepiece": ["▁a", "▁ab", "a", "b", "▁b"],
    "wordpiece": ["a", "ab", "##a", "##b", "b"],
    "phones": ["P", "Q", "R"],
}
WORDS = ["a", "b", "aa", "ab", "ba", "abb", "aba"]
EXACT = NO_PRUNING | {"token_beam": math.inf}
NEW = "<new>"


class Said(NamedTuple):
    word: str
    score: float  # ln P(the tokens | word)
    spelled_as: tuple | None = None  # Its tokens, if it is outside the vocabulary.


def log_probs(seed, frames, columns):
    return torch.randn(frames, columns, generator=torch.Generator().manual_seed(seed)).mul(3).log_softmax(dim=1)


def peaked(tokens, frames, sureness=12.0):
    """Return a batch of one recording whose frames each favour the token given."""
    columns = torch.tensor([list(tokens).index(token) for token in frames])
    return (sureness * torch.eye(len(tokens))[columns])[None].log_softmax(dim=2)


@dataclass
class CtcProblem:
    style: str
    names: list  # By column, with None for the blank.
    lexicon: list  # (word, tokens, score), for phones.
    vocabulary: list
    ngrams: dict
    weights: dict

    @classmethod
    def random(cls, seed, style=None):
        random = np.random.default_rng(seed)
        style = style or list(STYLES)[random.integers(len(STYLES))]
        names = random.permutation(np.array([*STYLES[style], None])).tolist()
        vocabulary = random.choice(WORDS, random.integers(1, 5), replace=False).tolist()
        ways = {
            (word, tuple(random.choice(STYLES[style], random.integers(1, 4)).tolist())): random.choice([1, 0.5])
            for word in vocabulary * (style == "phones")
            for _ in range(random.integers(1, 3))
        }
        weights = {"lm_weight": random.choice([0, 0.5, 1.5]), "word_bonus": random.uniform(-1, 4)}
        weights["unknown_cost"] = math.inf if style == "phones" else random.choice([math.inf, 0, 2])
        lexicon = [(*way, math.log(probability)) for way, probability in ways.items()]
        ngrams = random_ngrams(random, vocabulary, random.integers(1, 4))
        longest = {ngram: (score, 0) for ngram, (score, _) in ngrams.items() if len(ngram) == max(map(len, ngrams))}
        return cls(style, names, lexicon, vocabulary, ngrams | longest, weights)

    def decoder(self, folder: Path, engine, **settings):
        (lm := folder / "lm.arpa").write_text(to_arpa(self.ngrams))
        lines = (f"{word} {math.exp(score)} {' '.join(tokens)}\n" for word, tokens, score in self.lexicon)
        (lexicon := folder / "lexicon.txt").write_text("".join(lines))
        tokens = [name or "<blank>" for name in self.names[: -1 if self.names[-1] is None else None]]
        files = {"lm": lm, "lexicon": lexicon if self.lexicon else None}
        return Decoder.ctc(tokens, **files, engine=engine, frame_seconds=1, **self.weights | EXACT | settings)

    def enumerate(self, scores, *, summed=False, hotwords=None):
        """Return each sentence's score, where the same letters as a known word and spelled out are two sentences."""
        combine, labellings = np.logaddexp if summed else max, defaultdict(lambda: -math.inf)
        for path in itertools.product(*(zip(self.names, frame, strict=True) for frame in scores.tolist())):
            tokens = tuple(name for name, _ in itertools.groupby(name for name, _ in path) if name)
            labellings[tokens] = combine(labellings[tokens], sum(score for _, score in path))
        sentences = defaultdict(lambda: -math.inf)
        for tokens, acoustic in labellings.items():
            for reading in self._readings(tokens, " ".join(hotwords or ()).split()):
                key = tuple((said.word, said.spelled_as) for said in reading)
                sentences[key] = combine(sentences[key], acoustic + self._language_score(reading, hotwords or {}))
        return [(" ".join(word for word, _ in key), score) for key, score in sentences.items()]

    def _readings(self, tokens, hot, is_first=True):
        if tokens[:1] == ("|",):
            yield from self._readings(tokens[1:], hot)
        elif not tokens:
            yield ()
        for end in range(1, len(tokens) + 1):
            for said in self._words(tokens[:end], tokens[end : end + 1], hot, is_first):
                yield from ((said, *rest) for rest in self._readings(tokens[end:], hot, False))

    def _words(self, tokens, following, hot, is_first):
        if self.style == "phones":
            return [Said(word, score) for word, way, score in self.lexicon if way == tokens]
        if self.style == "letters":
            whole = "|" not in tokens and following in ((), ("|",))
        else:
            starts = [token.startswith("▁") or (self.style == "wordpiece" and token[0] != "#") for token in tokens]
            whole = (starts[0] or is_first) and not any(starts[1:])
        word = "".join(token.strip("▁#") for token in tokens)
        score, context = self._letters.advance(self._letters.start, word)
        spelled = Said(word, score + self._letters.finish(context), tokens)
        return [spelled, *[Said(word, 0.0)] * (word in self.vocabulary + hot)] * whole

    @cached_property
    def _letters(self):
        return LetterModel(self.vocabulary, 1000)

    def _language_score(self, reading, hotwords):
        ngrams, history, lm, penalty = self.ngrams | {(NEW,): (0, 0)}, ("<s>",), 0.0, 0.0
        typical = statistics.median(self.ngrams[(word,)][0] for word in self.vocabulary)
        for word, score, spelled_as in reading:
            known = word in self.vocabulary and not spelled_as
            lm += (
                ngram_score(ngrams, history, word if known else NEW) + score + typical * (not known and not spelled_as)
            )
            penalty += self.weights["word_bonus"] - (self.weights["unknown_cost"] if spelled_as else 0)
            history = (*history, word if known else NEW)
        words = [None if said.spelled_as else said.word for said in reading]
        boost = hotword_boost(words, hotwords, self.vocabulary, self.weights["lm_weight"])
        return self.weights["lm_weight"] * (lm + ngram_score(ngrams, history, "</s>")) + penalty + boost
