"""The word-conditioned, time-synchronous beam search. `reference` is the one to read first."""
