"""A search space whose words are a model's phones, or a CTC model's tokens."""

import dataclasses
import math
from functools import partial

import numpy as np

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Position, Topology
from torchdecode.acoustic.units import Units
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.storage.arrays import Arrays
from torchdecode.language.lexicon.entries import Lexicon, Pronunciation, match_words
from torchdecode.language.lexicon.files import PhoneIds
from torchdecode.language.lexicon.look_up import warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.model import LanguageModel
from torchdecode.language.lm.ngram import MARKERS, NGram
from torchdecode.search.space.build import hmm_arrays
from torchdecode.search.space.load import cached_network, load_space
from torchdecode.search.space.space import SearchSpace

_LEAST_SHARED_PHONES = 0.75  # Of the default LM's. With fewer, the model's phones are another set.


def default_phone_lm(units: Units) -> LanguageModel | None:
    """Return PocketSphinx's phone trigram, if it suits the model."""
    lm = LanguageModel.load(locate(DEFAULT, "phone_lm"))
    phones = [word for word in lm.ngram.words if word not in MARKERS]
    ids = PhoneIds(units.unit_names)
    return lm if sum(ids[phone] is not None for phone in phones) >= _LEAST_SHARED_PHONES * len(phones) else None


def load_phone_space(units: Units, lm: LanguageModel | None) -> SearchSpace:
    """Without an LM, all phones are equally likely."""
    if isinstance(units, Tokens):
        return load_space(_each_a_word(units), None, lm)
    assert isinstance(units, Topology)
    speech = [phone for phone in range(len(units.phones)) if phone not in units.fillers]
    names = [units.phones[phone] for phone in speech]
    ngram = lm.ngram if lm else NGram.of_unigrams(names, [-math.log(len(names))] * len(names))
    ids = PhoneIds(units.phones)
    entries = [Pronunciation(word, (phone,)) for word in ngram.words if (phone := ids[word]) in speech]
    if lm:
        _check_phones(lm, sorted(set(names).difference(units.phones[entry.phones[0]] for entry in entries)), names)

    def build() -> Arrays:
        return hmm_arrays(_as_if_inside_words(units), ngram, match_words(entries, ngram.words))

    arrays = cached_network(b"phones" + units.fingerprint(), None, lm, build)
    space = SearchSpace.from_arrays(Pronouncer(units, Lexicon.of(entries)), ngram, arrays, outside_lm=lm and lm.outside)
    return dataclasses.replace(space, reload=partial(load_phone_space, units, lm))


def _check_phones(lm: LanguageModel, lacking: list[str], phones: list[str]) -> None:
    if 2 * len(lacking) > len(phones):
        raise FileError(lm.path, f"it is no n-gram of the model's phones, which are {' '.join(phones)}")
    if lacking:
        warn_of_words(f"{lm.path} lacks these phones, which are never recognised", lacking)


def _as_if_inside_words(topology: Topology) -> Topology:
    """Each phone is a word to the search, but seldom one in speech."""
    size = len(topology.phones)
    contexts = np.ndindex(size, size, size)
    inside = np.array([topology.unit(left, phone, right, Position.INSIDE) for phone, left, right in contexts], np.int32)
    return dataclasses.replace(topology, unit_table=np.tile(inside.reshape(size, size, size), (len(Position), 1, 1, 1)))


def _each_a_word(tokens: Tokens) -> Tokens:
    if tokens.marks_starts or tokens.marks_ends:
        raise ArgumentError("this model writes word pieces, so it has no phones to decode")
    if tokens.separator is None:
        return tokens
    return dataclasses.replace(tokens, separator=None, silent=tokens.silent | {tokens.separator})
