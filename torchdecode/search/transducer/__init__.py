"""A transducer's beam search, with an n-gram, a grammar and hotwords; and its scores for alignment and spotting.

Its tokens have capitals, punctuation and digits, so the language is asked about whole words, and there is no network.
"""
