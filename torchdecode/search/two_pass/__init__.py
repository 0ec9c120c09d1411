"""Two passes, after Li, Héon and O'Shaughnessy, "New Developments in the INRS Continuous Speech Recognition System".

A beam search with a bigram and coarse scores makes a word graph. A depth-first search scores its paths again, finely.
"""
