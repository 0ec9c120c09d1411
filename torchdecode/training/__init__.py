"""Makes, adapts and tunes models: Baum-Welch training of HMMs, fMLLR and MLLR, and a search over the weights."""
