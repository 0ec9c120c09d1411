"""Dense dynamic programming over a batch of small graphs: Viterbi, top-N and forward-backward."""
