"""A lexicon as the searches for isolated words need it: by distinct pronunciation."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from torchdecode.acoustic.hmm.topology import Position, Topology
from torchdecode.base.storage.arrays import Arrays, pack_strings, unpack_strings
from torchdecode.language.lexicon.entries import Pronunciation
from torchdecode.language.lexicon.syllables import Phones, Syllabifier
from torchdecode.language.lm.ngram import MARKERS
from torchdecode.search.isolated.networks import ARC, BRANCH, SyllableNetworks, build_networks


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
