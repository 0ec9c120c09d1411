"""Everything that a search reads and never changes, shared by all its recordings and threads."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.units import Units
from torchdecode.base.kernels.buffers import copied
from torchdecode.base.script import WordIndex
from torchdecode.base.storage.arrays import Arrays, unpack_strings
from torchdecode.language.grammar.automaton import Grammar
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.language.lm.ngram import NGram
from torchdecode.language.lm.outside import OutsideLm
from torchdecode.search.space.acoustic_look_ahead import StateGraph
from torchdecode.search.space.lm_look_ahead import ENTRY, HISTORY, LeafNGram, with_unigram_look_ahead
from torchdecode.search.space.network import ARC, GATE, LEAF, NO_LEAF, NODE, WAY_IN, CrossWord, Kind, Network

_RECORDS: dict[str, Any] = {
    "nodes": NODE,
    "arcs": ARC,
    "leaves": LEAF,
    "gates": GATE,
    "ways_in": WAY_IN,
    "histories": HISTORY,
    "entries": ENTRY,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchSpace:
    pronouncer: Pronouncer
    lm: NGram  # With an outside LM, only its unigrams.
    words: Sequence[str]  # The LM's, and then any others that leaves name.
    network: Network
    cross_word: CrossWord
    leaf_ngram: LeafNGram
    finishes: NDArray[np.float32]  # (history,) ln P(the sentence ends)
    state_graph: StateGraph | None  # For HMMs.
    arc_ranks: NDArray[np.uint8] | None = None  # For LM rank pruning.
    bars_repeats: bool = False  # Whether searches must keep CTC's rule, because nodes share their arcs.
    of_tokens: bool = False  # Whether tokens may each end a segment, and runs of arcs are sorted by state, unweighted.
    splits_words: bool = False  # Whether they do so in known words too.
    is_lent: bool = False  # Whether its arrays are another's, and will be written over.
    outside_lm: OutsideLm | None = None
    grammar: Grammar | None = None  # If `lm` stands for one.
    model_units: Units | None = None  # If the search's have one more, for a grammar's <GARBAGE>.
    reload: Callable[[], "SearchSpace"] | None = None  # Another process maps the same files, rather than get a copy.

    @classmethod
    def from_arrays(cls, pronouncer: Pronouncer, lm: NGram, arrays: Arrays, **rest: Any) -> "SearchSpace":
        """Wrap what `build` made, fresh or from a file."""
        views = {name: array.view(_RECORDS.get(name, array.dtype)) for name, array in arrays.items()}
        for view in views.values():
            view.flags.writeable = False  # Also the type that mapped arrays have, so kernels compile only once.

        def group(kind: Any) -> Any:
            return kind._make(views[name] for name in kind._fields) if kind._fields[0] in views else None

        return cls(
            pronouncer=pronouncer,
            lm=lm,
            words=[*lm.words, *unpack_strings(arrays["added_words"])],
            network=group(Network),
            cross_word=group(CrossWord),
            leaf_ngram=group(LeafNGram),
            finishes=views["finishes"],
            state_graph=group(StateGraph),
            splits_words="splits_words" in views,
            **rest,
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (self.reload, ()) if self.reload else super().__reduce_ex__(protocol)

    @property
    def units(self) -> Units:
        """Return what the columns of the scores mean."""
        return self.pronouncer.units

    @property
    def has_plain_letters(self) -> bool:
        """Whether it is for a CTC model of single letters and a separator, whose words the LM scores whole."""
        return isinstance(self.units, Tokens) and self.units.are_letters and not self.splits_words

    @property
    def has_word_pieces(self) -> bool:
        """Whether it is for a CTC model of word pieces, with an LM or a lexicon of whole words."""
        has_words = bool((self.network.leaves["kind"] == Kind.UNKNOWN).any())
        return isinstance(self.units, Tokens) and self.units.are_pieces and has_words

    @property
    def hmm_topology(self) -> Topology:
        """Return the units, for a setting that only HMMs have."""
        assert isinstance(self.units, Topology)
        return self.units

    def with_unigram_look_ahead(self, lm_weight: float) -> "SearchSpace":
        """Look ahead by unigrams alone, and leave every history as it is until its word ends."""
        network = with_unigram_look_ahead(self.network, self.leaf_ngram, lm_weight)
        return dataclasses.replace(self, network=network, reload=None)

    def with_spelling_weight(self, weight: float) -> "SearchSpace":
        """Let a word that is spelled out score this share by its letters, and the rest as one of the LM's rarest."""
        leaves = copied(self.network.leaves)
        begins = leaves["kind"] == Kind.UNKNOWN
        leaves["score"][begins | ((leaves["kind"] == Kind.FREE) & (leaves["lm_leaf"] == NO_LEAF))] *= weight
        leaves["score"][begins] += (1 - weight) * self.lm.rare_score
        leaves.flags.writeable = False
        return dataclasses.replace(self, network=self.network._replace(leaves=leaves), reload=None)

    def lm_leaf(self, word: str) -> int:
        """Return a leaf under which the LM knows a word, or NO_LEAF."""
        leaf = self._lm_leaves.find(word)
        return NO_LEAF if leaf is None else leaf

    @cached_property
    def _lm_leaves(self) -> WordIndex:
        leaves = self.network.leaves
        own = np.flatnonzero(leaves["lm_leaf"] == np.arange(len(leaves)))[::-1]
        return WordIndex(zip(map(self.words.__getitem__, leaves["word"][own].tolist()), own.tolist(), strict=True))
