"""Isolated words, after Gupta, Lennig and Mermelstein, "Fast search strategy in a large vocabulary word recognizer".

`counts` estimates a word's syllables. `arcs` scores the `networks` of that many, `a_star` lists the lexicon's likeliest
paths through them, and `exact` scores those. A likelihood here is that of the best alignment, as in the other searches.
"""
