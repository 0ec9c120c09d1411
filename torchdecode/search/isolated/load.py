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
from torchdecode.language.lm.assembly import assemble
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import SENTENCE_END, SENTENCE_START, NGram, Order
from torchdecode.search.isolated.vocabulary import Vocabulary, vocabulary_arrays
from torchdecode.search.space.build import hmm_arrays
from torchdecode.search.space.load import cached_network
from torchdecode.search.space.space import SearchSpace

_NEVER = -1e4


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
    count = len(vocabulary)
    ids, nothing = np.arange(count + 2, dtype=np.int32), np.zeros(count, np.float32)
    unigrams = np.r_[nothing - math.log(count), _NEVER, _NEVER], np.r_[nothing + _NEVER, 0, 0]
    endings = Order(np.c_[ids[:count], np.full(count, ids[-1])], nothing, nothing)
    lm = assemble(
        [*map(str, range(count)), SENTENCE_START, SENTENCE_END],
        [Order(ids[:, None], *np.array(unigrams, np.float32)), endings],
    )

    def build() -> Arrays:
        phones = np.split(topology.unit_context[vocabulary.units, 1], vocabulary.first_unit[1:-1])
        return hmm_arrays(topology, lm, [[Variant(tuple(own[1:-1].tolist()))] for own in phones])

    return SearchSpace.from_arrays(
        Pronouncer(topology, None), lm, cached_network(_key("one word", topology), lexicon, None, build)
    )


def _key(kind: str, topology: Topology) -> bytes:
    return f"{kind} {source_digest('search/isolated')}".encode() + topology.fingerprint()
