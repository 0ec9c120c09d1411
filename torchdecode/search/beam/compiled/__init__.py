"""The beam search in Numba. `frame` does the Viterbi update, over the graph that `composition` grows on demand."""
