"""From samples to emission scores, and the HMMs that the scores belong to."""
