"""KenLM's binary files, in format version 5.

A trie lists its n-grams, so it becomes one of our own models. Probing tables hold only their hashes, so they are
asked where they lie.
"""
