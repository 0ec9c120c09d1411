"""A lexicon as the searches for isolated words need it: by distinct pronunciation."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from torchdecode.acoustic.hmm.topology import Position, Topology
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.base.errors import FileError
from torchdecode.base.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.base.storage.cache import source_digest
from torchdecode.language.lexicon.entries import Pronunciation, Variant
from torchdecode.language.lexicon.pronouncer import Pronouncer, load_pronouncer
from torchdecode.language.lexicon.syllables import Phones, Syllabifier
from torchdecode.language.lm.arrays import Order
from torchdecode.language.lm.assembly import assemble
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import MARKERS, SENTENCE_END, SENTENCE_START, NGram
from torchdecode.search.isolated.networks import ARC, BRANCH, SyllableNetworks, build_networks
from torchdecode.search.space.build import hmm_arrays
from torchdecode.search.space.load import cached_network
from torchdecode.search.space.space import SearchSpace

_NEVER = -1e4  # A log probability that rules a word out, and stays finite in sums.


class Vocabulary:
    def __init__(self, arrays: Arrays) -> None:
        self.networks = SyllableNetworks(arrays["arcs"].view(ARC), arrays["count_ends"], arrays["tree"].view(BRANCH))
        self.first_unit = arrays["first_unit"]
        self.units = arrays["units"]
        self.first_word = arrays["first_word"]
        self.word_scores = arrays["word_scores"]  # ln P(pronunciation | word)
        self.words = unpack_strings(arrays["words"])  # Once for each of its pronunciations.

    def __len__(self) -> int:
        return len(self.first_unit) - 1


def vocabulary_arrays(topology: Topology, lexicon: Iterable[Pronunciation], rarity: Callable[[str], float]) -> Arrays:
    """Homophones are listed by `rarity`, which so decides between words that are equally likely."""
    homophones: dict[Phones, list[Pronunciation]] = defaultdict(list)
    for entry in lexicon:
        if entry.word not in MARKERS and not topology.fillers.issuperset(entry.phones):
            homophones[entry.phones].append(entry)
    groups = [sorted(group, key=lambda entry: (-entry.score, rarity(entry.word))) for group in homophones.values()]
    chains = [[topology.silence, *_triphones(topology, phones), topology.silence] for phones in homophones]
    arrays = {
        "first_unit": np.cumsum([0, *map(len, chains)]),
        "units": np.array(list(itertools.chain.from_iterable(chains)), np.int32),
        "first_word": np.cumsum([0, *map(len, groups)]),
        "word_scores": np.array([entry.score for group in groups for entry in group], np.float64),
        "words": pack_strings([entry.word for group in groups for entry in group]),
    }
    if not groups:
        return arrays
    return arrays | build_networks(list(homophones), Syllabifier(topology.phones, homophones))._asdict()


def _triphones(topology: Topology, phones: Phones) -> Iterable[int]:
    padded = topology.silence, *phones, topology.silence
    for at, phone in enumerate(phones):
        yield topology.unit(padded[at], phone, padded[at + 2], Position.of(at, len(phones)))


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
