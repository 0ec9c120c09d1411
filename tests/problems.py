"""Tiny random decoding problems, and their answers by enumerating every word sequence.

The answers use none of the product's network, LM or search code.
"""

import itertools
import math
import statistics
from dataclasses import dataclass

import numpy as np

from torchdecode.acoustic.hmm.topology import Position, Topology
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation, match_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.arrays import Order
from torchdecode.language.lm.assembly import assemble
from torchdecode.recognition.decoder import Decoder
from torchdecode.search.choice import options_type
from torchdecode.search.space.build import hmm_arrays
from torchdecode.search.space.space import SearchSpace

PHONES = ("A", "B", "C", "SIL", "+NOISE+")
SILENCE, NOISE = 3, 4
STATES = 9
NO_PRUNING = {"beam": math.inf, "word_beam": math.inf, "max_hypotheses": math.inf}


def best_by_text(answers):
    """Return each possible text's best score, best first, from (text, score) pairs."""
    best = {}
    for text, score in sorted(answers, key=lambda answer: -answer[1]):
        if score > -math.inf:
            best.setdefault(text, score)
    return best


def random_ngrams(random, words, order, *, closed=False):
    """Return {n-gram: (score, back-off)} in natural logs. If `closed`, every n-gram's prefix and suffix are listed."""
    vocabulary = ["<s>", "</s>", *words]
    ngrams = {}
    for length in range(1, order + 1):
        for ngram in itertools.product(vocabulary, repeat=length):
            possible = "<s>" not in ngram[1:] and "</s>" not in ngram[:-1]
            supported = not closed or length == 1 or (ngram[:-1] in ngrams and ngram[1:] in ngrams)
            if length == 1 or (possible and supported and random.random() < (0.7 if closed else 1 / length)):
                backoff = random.uniform(-2, 0.3) if length < order and random.random() < 0.7 else 0
                ngrams[ngram] = (float(np.float32(random.uniform(-4, -0.7))), float(np.float32(backoff)))
    return ngrams


def ngram_score(ngrams, history, word):
    if (*history, word) in ngrams:
        return ngrams[(*history, word)][0]
    return ngrams.get(history, (0, 0))[1] + ngram_score(ngrams, history[1:], word)


def hotword_boost(words, hotwords, vocabulary, lm_weight):
    """Return the most that phrases can earn without overlapping. A word outside the vocabulary must be in one."""
    best = [0.0]
    for end, word in enumerate(words, 1):
        best.append(best[-1] if word is None or word in vocabulary else -math.inf)
        for phrase, weight in hotwords.items():
            if (first := end - len(phrase.split())) >= 0 and words[first:end] == phrase.split():
                best[end] = max(best[end], best[first] + weight * max(lm_weight, 1))
    return best[-1]


def to_arpa(ngrams):
    order = max(map(len, ngrams))
    by_length = [[ngram for ngram in ngrams if len(ngram) == length + 1] for length in range(order)]
    lines = ["\\data\\", *(f"ngram {length}={len(group)}" for length, group in enumerate(by_length, 1))]
    for length, group in enumerate(by_length, 1):
        lines += ["", f"\\{length}-grams:"]
        for ngram in group:
            score, backoff = (value / math.log(10) for value in ngrams[ngram])
            lines.append(f"{score}\t{' '.join(ngram)}" + (f"\t{backoff}" if backoff else ""))
    return "\n".join([*lines, "", "\\end\\", ""])


def to_ngram(ngrams, order):
    words = [ngram[0] for ngram in ngrams if len(ngram) == 1]
    orders = []
    for length in range(1, order + 1):
        rows = [ngram for ngram in ngrams if len(ngram) == length]
        ids = np.array([[words.index(word) for word in row] for row in rows], np.int32).reshape(-1, length)
        orders.append(Order(ids, *np.array([ngrams[row] for row in rows], np.float32).reshape(-1, 2).T))
    return assemble(words, orders)


def random_topology(random, depth, skips):
    contexts = [(0, phone, 0, 0) for phone in range(len(PHONES))]
    triphones = itertools.product(Position, range(3), range(4), range(4))
    contexts += [context for context in triphones if random.random() < 0.7]
    reach = np.arange(depth + 1) - np.arange(depth)[:, None]
    allowed = (reach >= 0) & (reach <= (2 if skips else 1))
    return Topology(
        phones=PHONES,
        fillers=frozenset({SILENCE, NOISE}),
        state_count=STATES,
        unit_context=np.array(contexts, np.int32),
        # Few choices for each state, so that triphones share many.
        unit_states=np.array([(2 * c[1] + random.integers(3, size=depth)) % STATES for c in contexts], np.int32),
        unit_matrix=random.integers(2, size=len(contexts), dtype=np.int32),
        transitions=np.where(allowed, random.uniform(-2, -0.1, (2, depth, depth + 1)), -np.inf).astype(np.float32),
    )


@dataclass
class Problem:
    topology: Topology
    lexicon: list
    ngrams: dict
    space: SearchSpace
    weights: dict
    shortest_phone: int

    @classmethod
    def random(cls, seed, words=3, ways=(1, 1, 2)):
        random = np.random.default_rng(seed)
        depth, skips, order = random.integers(1, 4), random.random() < 0.4, random.integers(1, 5)
        topology = random_topology(random, depth, skips)
        names = [f"w{number}" for number in range(random.integers(1, words + 1))]
        lexicon = [
            Pronunciation(
                name,
                tuple(random.choice(5, random.choice([1, 1, 2, 2, 3, 4]), p=[0.4, 0.3, 0.24, 0.03, 0.03]).tolist()),
                random.choice([0, -0.5]),
            )
            for name in names
            for _ in range(random.choice(ways))
        ]
        ngrams = random_ngrams(random, [*names, "unspoken"], order)
        lm = to_ngram(ngrams, order)
        arrays = hmm_arrays(topology, lm, match_words(lexicon, lm.words))
        space = SearchSpace.from_arrays(Pronouncer(topology, Lexicon.of(lexicon)), lm, arrays)
        weights = {
            "lm_weight": random.choice([0, 0.5, 1.5]),
            "word_bonus": random.uniform(-1, 4),
            "silence_cost": random.uniform(0, 3),
            "noise_cost": random.uniform(1, 4),
        }
        return cls(topology, lexicon, ngrams, space, weights, (depth + 1) // 2 if skips else depth)

    def decoder(self, engine, batch_size=32, search="beam", **pruning):
        options = options_type(search)(**self.weights, **NO_PRUNING | pruning)
        return Decoder(self.space, options, engine, 1, batch_size)

    def enumerate(self, scores, hotwords=None, new_words=()):
        """Return (total, acoustic, LM, penalty, words) for every sequence of words and fillers that could fit."""
        units = [*self.lexicon, *new_words, Pronunciation(None, (SILENCE,)), Pronunciation(None, (NOISE,))]

        def sequences(room):
            yield ()
            for unit in units:
                if len(unit.phones) <= room:
                    yield from ((unit, *rest) for rest in sequences(room - len(unit.phones)))

        return [self.answer(one, scores, hotwords) for one in sequences(len(scores) // self.shortest_phone)]

    def answer(self, sequence, scores, hotwords=None):
        parts = (self._align(sequence, scores), *self._language_scores(sequence, hotwords or {}))
        return sum(parts), *parts, [unit.word for unit in sequence if unit.word]

    def _language_scores(self, sequence, hotwords):
        known = [ngram[0] for ngram in self.ngrams if len(ngram) == 1][2:]
        ngrams = self.ngrams | {("new",): (statistics.median(self.ngrams[(word,)][0] for word in known), 0)}
        words = [unit.word for unit in sequence if unit.word]
        history, lm, penalty = ("<s>",), 0, hotword_boost(words, hotwords, known, self.weights["lm_weight"])
        for unit in sequence:
            if unit.word:
                lm += ngram_score(ngrams, history, unit.word) + unit.score
                history, penalty = (*history, unit.word), penalty + self.weights["word_bonus"]
            else:
                penalty -= self.weights["silence_cost" if unit.phones == (SILENCE,) else "noise_cost"]
        return self.weights["lm_weight"] * (lm + ngram_score(self.ngrams, history, "</s>")), penalty

    def _align(self, sequence, scores):
        """Viterbi through the sequence's own chain of triphones."""
        phones = [SILENCE, *(phone for unit in sequence for phone in unit.phones), SILENCE]
        positions = [
            position
            for _, own, _ in sequence
            for position in (
                [Position.ALONE]
                if len(own) == 1
                else [Position.FIRST, *[Position.INSIDE] * (len(own) - 2), Position.LAST]
            )
        ]
        hmms = [self.topology.hmm(*phones[i : i + 3], position) for i, position in enumerate(positions)]
        states = [state for hmm in hmms for state in hmm.states]
        depth = self.topology.unit_states.shape[1]
        transitions = np.full((len(states), len(states) + 1), -np.inf)
        for number, hmm in enumerate(hmms):
            first = number * depth
            transitions[first : first + depth, first : first + depth + 1] = self.topology.transitions[hmm.matrix]
        entering = np.array([0] + [-np.inf] * len(states))
        for frame in scores:
            entering = ((entering[:-1] + frame[states])[:, None] + transitions).max(axis=0, initial=-np.inf)
        return entering[-1]
