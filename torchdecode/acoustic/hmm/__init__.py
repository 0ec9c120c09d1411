"""HMM topologies, and Gaussian mixture models (GMMs) with their files."""
