"""The word lattice: the sentences that a search found plausible, and what can be computed from them."""
