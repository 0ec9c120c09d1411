"""Top-N sentences, after Steinbiss, "Sentence-Hypotheses Generation in a Continuous-Speech Recognition System".

`reference` is the paper as written: each hypothesis carries a list, and lists are merged wherever hypotheses recombine.
`search` gives the same lists at a fraction of the cost. It only logs each merge, and sorts out at the end those few
that lie on a good path, so its work hardly depends on N.
"""
