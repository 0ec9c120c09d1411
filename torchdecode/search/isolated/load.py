"""A lexicon, prepared for isolated words."""

import math
from pathlib import Path

import numpy as np

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.base.errors import FileError
from torchdecode.base.storage.arrays import Arrays
from torchdecode.base.storage.cache import source_digest
from torchdecode.language.lexicon.entries import Variant
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.arrays import Order
from torchdecode.language.lm.assembly import assemble
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import SENTENCE_END, SENTENCE_START, NGram
from torchdecode.search.isolated.vocabulary import Vocabulary, vocabulary_arrays
from torchdecode.search.space.build import hmm_arrays
from torchdecode.search.space.load import cached_network
from torchdecode.search.space.space import SearchSpace

_NEVER = -1e4  # A log probability that rules a word out, and stays finite in sums.


def load_vocabulary(topology: Topology, lexicon: Path) -> Vocabulary:
    def build() -> Arrays:
        ngram = LanguageModel.load().ngram if lexicon == locate(DEFAULT, "lexicon") else NGram.of_unigrams([], [])
        rarities = dict(zip(ngram.words, (-ngram.arrays.entry_score).tolist(), strict=False))
        entries = load_pronouncer(topology, lexicon).lexicon or ()
        arrays = vocabulary_arrays(topology, entries, lambda word: rarities.get(word, math.inf))
        if not len(arrays["words"]):
            raise FileError(lexicon, "it has no words, only silences and noises")
        return arrays

    return Vocabulary(cached_network(_key("syllables", topology), lexicon, None, build))


def load_one_word_space(topology: Topology, lexicon: Path, vocabulary: Vocabulary) -> SearchSpace:
    """Return a space whose sentences are single pronunciations, all equally likely, and named by their numbers."""
    lm = _one_word_lm(len(vocabulary))

    def build() -> Arrays:
        chains = np.split(topology.unit_phones[vocabulary.units], vocabulary.first_unit[1:-1])
        without_silences = [tuple(phones[1:-1].tolist()) for phones in chains]
        return hmm_arrays(topology, lm, [[Variant(phones)] for phones in without_silences])

    arrays = cached_network(_key("one word", topology), lexicon, None, build)
    return SearchSpace.from_arrays(Pronouncer(topology, None), lm, arrays)


def _one_word_lm(count: int) -> NGram:
    """After a word, backing off is ruled out, so only the end of the sentence can follow."""
    words = [*map(str, range(count)), SENTENCE_START, SENTENCE_END]
    ids = np.arange(len(words), dtype=np.int32)
    zeros = np.zeros(count, np.float32)
    unigrams = Order(
        words=ids[:, None],
        scores=np.r_[zeros - math.log(count), _NEVER, _NEVER].astype(np.float32),
        backoffs=np.r_[zeros + _NEVER, 0, 0].astype(np.float32),
    )
    endings = Order(words=np.c_[ids[:count], np.full(count, ids[-1])], scores=zeros, backoffs=zeros)
    return assemble(words, [unigrams, endings])


def _key(kind: str, topology: Topology) -> bytes:
    return f"{kind} {source_digest('search/isolated')}".encode() + topology.fingerprint()
