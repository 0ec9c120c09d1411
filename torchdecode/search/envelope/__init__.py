"""Gopalakrishnan, Bahl and Mercer, "A Tree Search Strategy for Large-Vocabulary Continuous Speech Recognition".

`control` picks the path to extend, `match` scores the words after it, and `paths` keeps them.
"""
